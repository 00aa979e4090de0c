"""What passes between modules, through the real engine."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Annotated, Any, Protocol

import numpy as np
import pytest
from numpy.typing import ArrayLike, NDArray
from pydantic import Base64Bytes, BaseModel, ConfigDict, Field, HttpUrl, field_validator
from values.engine import passed, run

from aifu_server import PortType, aim
from aifu_server.engine.loading.bindings.core import BadResult, bind
from aifu_server.engine.loading.native import Form
from aifu_server.model.datatypes import parse_type
from aifu_server.model.datatypes.tensors import Tensor
from aifu_server.model.errors import Malformed, ModuleFailed, ModuleRejected, Refused
from aifu_server.model.graph import Port


class Index:
    def find(self): ...


class Sorted(Index):
    pass


class Findable(Protocol):
    def find(self): ...


class Boxed(BaseModel):
    model_config = ConfigDict(arbitrary_types_allowed=True)
    array: np.ndarray


@dataclass
class Scaled:
    number: float
    index: Index | None = None
    seen: list[int] = field(default_factory=list)

    def __post_init__(self):
        self.number *= 2


@pytest.mark.parametrize("taken", [Sorted, Index, Findable, object, Any, Index | str])
def test_an_object_passes_by_reference_to_whatever_its_class_fits(taken):
    index = Sorted()
    assert passed(index, Sorted, taken) is index


@pytest.mark.parametrize(
    ("given", "taken"), [(Index, Sorted), (Index, bytes), (list[Index], list[Boxed]), (str, Index)]
)
def test_a_channel_between_classes_that_do_not_fit_is_refused_by_name(given, taken):
    with pytest.raises(Refused, match="Index"):
        passed(None, given, taken)


def test_containers_are_copied_around_the_objects_that_they_share():
    sent = [Scaled(1, Sorted())]
    [arrived] = passed(sent, list[Scaled], list[Scaled])
    assert (arrived.number, arrived.index) == (2, sent[0].index) and arrived.seen is not sent[0].seen
    boxed = Boxed(array=np.arange(3))
    assert not np.shares_memory(passed(boxed, Boxed, Boxed).array, boxed.array)
    assert passed(len, Callable[[str], int], Callable) is len


def test_a_dict_arrives_as_it_left():
    sent = {1: (b"\xff", {2}), "nan": [float("inf")]}
    assert passed(sent, dict, dict) == sent
    assert type(passed({"a": np.float32(1)}, dict, dict)["a"]) is float


def test_arrays_pass_between_their_spellings():
    rows = np.ones((2, 3), np.float32)
    checked = Annotated[np.ndarray, PortType(dtype="float32", shape=(None, 3))]
    for given, taken in ((NDArray[np.float32],) * 2, (NDArray[np.float32], np.ndarray), (np.ndarray, checked)):
        np.testing.assert_array_equal(passed(rows, given, taken), rows, strict=True)
    assert passed(rows[0], np.ndarray, list[float]) == [1, 1, 1]
    with pytest.raises(ModuleRejected, match="shape"):
        passed(rows.T, np.ndarray, checked)


def test_a_consumers_own_bounds_hold():
    with pytest.raises(ModuleRejected, match="at most 1"):
        passed({"a": 1, "b": 2}, dict[str, int], Annotated[dict[str, int], Field(max_length=1)])


def test_a_model_is_validated_once_on_its_way_through_two_modules():
    validated = []

    class Record(BaseModel):
        number: int

        @field_validator("number")
        @classmethod
        def count(cls, number):
            validated.append(number)
            return number

    class Table(BaseModel):
        records: list[Record]

    @aim
    def first(table: Table) -> Table:
        return table

    @aim
    def second(table: Table) -> Table:
        return table

    table = {"records": [{"number": number} for number in range(3)]}
    channels = ["In -> first.table", "first.Output -> second.table", "second.Output -> Out", "first.Output -> Early"]
    assert run(channels, first, second, In=table) == {"Out": table, "Early": table}
    assert validated == [0, 1, 2]


def test_a_value_that_is_read_again_is_unchanged_each_time():
    failed = []

    @aim
    def zeros(count: int) -> np.ndarray:
        return np.zeros(1, int)

    @aim
    def items(count: int) -> Iterator[int]:
        yield from range(count)

    @aim
    def each(array: np.ndarray, item: int) -> int:
        array += 1
        return array[0]

    @aim(retries=1)
    def again(array: np.ndarray) -> int:
        array += 1
        if not failed:
            failed.append(True)
            raise OSError
        return array[0]

    stream = ["In -> items.count", "zeros.Output -> each.array", "items.Output -> each.item", "each.Output -> Out"]
    assert run(["In -> zeros.count", *stream], zeros, items, each, In=3) == {"Out": [1, 1, 1]}
    assert run(["In -> zeros.count", "zeros.Output -> again.array", "again.Output -> Out"], zeros, again, In=1) == {
        "Out": 1
    }


def test_an_array_is_copied_once_for_each_channel():
    binding, sent = bind("port", np.ndarray), np.arange(3)
    native = binding.to_plain(sent, Form(plain=False, pickled=False, readers=2))
    kept, first, second = native._value, binding.to_python(native), binding.to_python(native)
    assert second is kept and not np.shares_memory(first, kept) and not np.shares_memory(kept, sent)


def test_an_object_that_cannot_be_pickled_is_named():
    index = Index()
    index.lock = threading.Lock()
    with pytest.raises(BadResult, match="Index, with its lock cannot be"):
        bind("port", Index).to_plain(index, Form(plain=False, pickled=True, readers=1))


class Loose(BaseModel):
    value: Any


@pytest.mark.parametrize(
    ("hint", "value", "plain"),
    [
        (float | int, np.int64(1), 1),
        (int | float, np.float32(1), 1.0),
        (int | bool, np.bool_(True), True),
        (dict, {np.str_("a"): np.int8(1)}, {"a": 1}),
        (dict[str, list[dict]], {"a": [{"b": np.float32(0.5)}]}, {"a": [{"b": 0.5}]}),
        (Loose, Loose(value=[np.int64(1)]), {"value": [1]}),
        (set[int], {np.int16(1)}, [1]),
        (ArrayLike, np.ones(1), Tensor("<f8", (1,), np.ones(1).tobytes())),
        (dict[str, np.ndarray], {"a": np.ones((1, 1), bool)}, {"a": [[True]]}),
    ],
)
def test_numpys_scalars_keep_their_kind(hint, value, plain):
    assert repr(bind("port", hint, output=True).to_plain(value)) == repr(plain)


def test_a_model_that_cannot_be_pickled_goes_to_another_process_as_json():
    class Local(BaseModel):
        number: int

    binding = bind("port", Local)
    assert binding.to_python(binding.to_plain(Local(number=1), Form(plain=False, pickled=True, readers=1))).number == 1


def test_base64_bytes_outside_a_model_are_decoded_once():
    binding = bind("port", Base64Bytes)
    assert binding.to_python(binding.type.from_json("/w==")) == b"\xff"


def test_defaults_cannot_blow_a_short_list_up():
    port = Port("in", parse_type("{string a}[]"), schema={"items": {"properties": {"a": {"default": "a" * 100_000}}}})
    with pytest.raises(Malformed, match="too large"):
        port.from_json([{}] * 3000)


@pytest.mark.parametrize("taken", [dict, dict[str, Any], dict[str, dict]])
def test_a_model_reaches_an_input_of_another_type_as_json(taken):
    assert passed({"a": Loose(value=1)}, dict[str, Loose], taken) == {"a": {"value": 1}}


def test_an_array_of_another_rank_reaches_no_input_that_is_a_vector():
    with pytest.raises(ModuleFailed, match="one axis"):
        passed(np.ones((2, 2), np.uint8), NDArray[np.uint8], bytes)


def test_a_url_is_a_string():
    binding = bind("port", HttpUrl)
    assert (binding.type.text, binding.to_python("https://a.example/b").path) == ("string", "/b")
