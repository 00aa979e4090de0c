import enum
import math
import pickle
import subprocess
import sys
from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Annotated, Any, Literal, NamedTuple, NewType, NotRequired, TypedDict

import jsonschema
import numpy as np
import pytest
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

from aifu_server import PortType, Reject
from aifu_server.engine.loading.bindings.core import BadResult, bind
from aifu_server.engine.loading.bindings.hints import Unsupported


class Colour(enum.Enum):
    RED = "red"


class Level(enum.IntEnum):
    LOW = 1


@dataclass(frozen=True)
class Frame:
    x: Annotated[int, PortType("int16")]
    pixels: bytes
    thumbnail: bytes | None = None


@dataclass
class Doubled:
    once: int
    twice: int = field(init=False, default=0)


@dataclass
class Tree:
    children: list["Tree"]


class Question(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")
    text: str = Field(alias="Text")
    day: date | None = None
    extra: Any = None


class Quiz(BaseModel):
    first: Question


class Cat(BaseModel):
    kind: Literal["cat"]


class Dog(BaseModel):
    kind: Literal["dog"]


class Score(TypedDict):
    value: float
    label: NotRequired[str]


class Span(NamedTuple):
    start: int
    word: str


def typed(hint, text):
    return Annotated[hint, PortType(text)]


ASKED = {"Text": "why", "day": "2024-02-29", "extra": None}
QUESTION = Question(Text="why", day=date(2024, 2, 29))


@pytest.mark.parametrize(
    ("hint", "text", "value", "plain"),
    [
        (NewType("Name", str), "string", "é", "é"),
        (typed(int, "uint64"), "uint64", 2**64 - 1, 2**64 - 1),
        (typed(int, "number"), "float64", 3, 3.0),
        (typed(str, "uint8[]"), "uint8[]", "é", "é".encode()),
        (typed(str, "json"), "json", "a", "a"),
        (typed(bytes, "uint8[2]"), "uint8[2]", b"ab", b"ab"),
        (typed(bytes, "OSD-BTO-V1.5"), "OSD-BTO-V1.5", b'{"a":1}', {"a": 1}),
        (typed(list[int], "byte[]"), "uint8[]", [1, 2], b"\1\2"),
        (typed(list, "byte[]"), "uint8[]", [1, 2], b"\1\2"),
        (typed(list[list[float]], "float32[2][]"), "float32[2][]", [[0.5, 1.0]], [[0.5, 1.0]]),
        (typed(dict, "{byte[] d | int8 n}"), "{uint8[] d | int8 n}", {"d": b"a"}, {"d": b"a"}),
        (typed(Cat, "{string kind}"), "{string kind}", Cat(kind="cat"), {"kind": "cat"}),
        (Colour, "string", Colour.RED, "red"),
        (list[Level], "int64[]", [Level.LOW], [1]),
        (Literal[1, "a"], "json", "a", "a"),
        (Sequence[bool], "boolean[]", [True], [True]),
        (tuple[str, ...], "string[]", ("a",), ["a"]),
        (tuple[int, str], "json", (1, "a"), [1, "a"]),
        (Span, "json", Span(1, "a"), [1, "a"]),
        (set[int], "json", {1}, [1]),
        (int | str, "json", "a", "a"),
        (list[str | None], "json", ["a", None], ["a", None]),
        (
            list[Frame],
            "{int16 x; uint8[] pixels; json thumbnail}[]",
            [Frame(1, b"a", b"hi")],
            [{"x": 1, "pixels": b"a", "thumbnail": "aGk="}],
        ),
        (Doubled, "{int64 once; int64 twice}", Doubled(1), {"once": 1, "twice": 0}),
        (Any, "json", [1], [1]),
        (Mapping[str, Any], "json", {"a": [1]}, {"a": [1]}),
        (Question, "json", QUESTION, ASKED),
        (list[Quiz | None], "json", [Quiz(first=QUESTION), None], [{"first": ASKED}, None]),
        (dict[str, list[Score]], "json", {"a": [{"value": 0.5}]}, {"a": [{"value": 0.5}]}),
    ],
)
def test_a_python_value_goes_to_its_port_and_comes_back_the_same(hint, text, value, plain):
    binding = bind("port", hint)
    assert binding.type.text == text
    assert repr(binding.to_plain(value)) == repr(plain)
    assert repr(binding.to_python(binding.type.decode(binding.type.encode(plain)))) == repr(value)
    if binding.schema is not None:
        assert jsonschema.Draft202012Validator(binding.schema).is_valid(binding.type.to_json(plain))


@pytest.mark.parametrize(
    ("hint", "value", "plain"),
    [
        (float, 1, 1.0),
        (float, np.float32(0.5), 0.5),
        (float, np.float64(0.5), 0.5),
        (int, np.uint8(7), 7),
        (bool, np.bool_(True), True),
        (str, np.str_("a"), "a"),
        (str, enum.StrEnum("Word", ["a"]).a, "a"),
        (bytes, bytearray(b"a"), b"a"),
        (Colour, "red", "red"),
        (list[float], [np.float32(1), 2], [1.0, 2.0]),
        (list[list[float]], np.ones((1, 2), np.float32), [[1.0, 1.0]]),
        (
            dict,
            {"a": np.arange(2), "b": np.float64(1), "c": Cat(kind="cat")},
            {"a": [0, 1], "b": 1.0, "c": {"kind": "cat"}},
        ),
        (dict[str, float], {"a": np.float32(1)}, {"a": 1.0}),
        (Cat, {"kind": "cat"}, {"kind": "cat"}),
    ],
)
def test_a_result_may_be_anything_that_harmlessly_means_the_same(hint, value, plain):
    assert repr(bind("port", hint, output=True).to_plain(value)) == repr(plain)


def circular():
    value = {}
    value["secret"] = value
    return value


@pytest.mark.parametrize(
    ("hint", "value"),
    [
        (str, b"secret"),
        (str, "secret\udc80"),
        (bytes, "secret"),
        (int, True),
        (int, 2**63),
        (list[str], "secret"),
        (list[str], ["secret", None]),
        (Literal["a"], "secret"),
        (Frame, Frame(2**15, b"")),
        (Frame, "secret"),
        (dict, ["secret"]),
        (dict, {"secret": object()}),
        (dict, {"secret": b""}),
        (dict, {1: "secret"}),
        (dict, circular()),
        (dict, {"secret": [math.nan]}),
        (dict, {"secret": np.array([math.inf])}),
        (dict, {"secret": Doubled(math.nan)}),
        (dict, {"secret": Question(Text="", extra=math.nan)}),
        (dict[str, float], {"secret": math.nan}),
        (dict[str, int], {"secret": 2**64}),
        (Question, Question(Text="secret", extra=[math.inf])),
        (Question, Question(Text="secret", extra=object())),
        (Question, Question.model_construct(text=["secret"])),
        (Question, "secret"),
        (NDArray[np.float32], np.array([1e300])),
        (NDArray[np.int16], np.array([0.5])),
        (NDArray[np.int16], np.array([2**15])),
        (NDArray[np.int16], ["secret"]),
        (typed(np.ndarray, "int8[2][]"), np.ones((2, 3), int)),
    ],
)
def test_a_result_that_does_not_fit_names_the_port_and_is_not_echoed(hint, value):
    with pytest.raises(BadResult, match="output 'Answer'") as caught:
        bind("Answer", hint, output=True).to_plain(value)
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize(
    ("hint", "plain", "said"),
    [
        (dict, ["secret"], "expected an object"),
        (Literal["a", "b"], "secret", "one of 'a', 'b'"),
        (Annotated[int, Field(gt=0)], 0, "greater than 0"),
        (list[Quiz], [{"first": {"Text": ["secret"]}}], "$[0].first.Text"),
        (list[Quiz], {"secret": 1}, "expected a list"),
        (Question, {"Text": "", "secret": 1}, "extra inputs"),
        (dict[str, Score], {"secret": {}}, "$.*.value: field required"),
        (Annotated[Cat | Dog, Field(discriminator="kind")], {"kind": "secret"}, "tag"),
        (Frame, {"x": 1, "pixels": b"", "thumbnail": "secret!"}, "$.thumbnail"),
        (typed(np.ndarray, "int8[][]"), [[1], [1, 2]], "rows differ"),
    ],
)
def test_an_invalid_input_is_rejected_by_port_and_field_and_is_not_echoed(hint, plain, said):
    with pytest.raises(Reject, match="Input 'ask'") as caught:
        bind("ask", hint).to_python(plain)
    assert said in str(caught.value)
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize(
    "hint",
    [list[list[int]], list, Any, list[list[Any]], typed(list, "int8[][]"), typed(np.ndarray, "int8[][]")],
)
def test_a_module_shares_nothing_changeable_with_its_messages(hint):
    binding, plain = bind("port", hint), [[1]]
    value = binding.to_python(plain)
    sent = binding.to_plain(value)
    value[0][0] = 2
    assert binding.type.to_json(sent) == plain == [[1]]


@pytest.mark.parametrize(
    ("hint", "value"),
    [
        (NDArray[np.float32], np.linspace(0, 1, 5000, dtype=np.float32)),
        (NDArray[np.uint8], np.arange(3, dtype=np.uint8)),
        (NDArray[np.bool_], np.array([True, False])),
        (typed(np.ndarray, "int24[]"), np.array([-(2**23)], np.int32)),
        (typed(np.ndarray, "uint8[3][][]"), np.arange(12, dtype=np.uint8).reshape(2, 2, 3)),
        (typed(np.ndarray, "int64[2][]"), np.arange(6).reshape(2, 3).T),
        (typed(np.ndarray, "float32[3][]"), np.empty((0, 3), np.float32)),
        (typed(NDArray[np.float64], "float32[]"), np.array([0.5])),
    ],
)
def test_numpy_arrays_keep_their_values_shape_and_dtype(hint, value):
    binding = bind("port", hint)
    plain = pickle.loads(pickle.dumps(binding.to_plain(value)))
    for form in (plain, binding.type.decode(binding.type.encode(plain))):
        arrived = binding.to_python(form)
        np.testing.assert_array_equal(arrived, value, strict=True)
        assert arrived.flags.writeable


def test_a_numpy_result_stays_packed_and_reaches_a_list_input_as_a_list():
    plain = bind("port", NDArray[np.float64]).to_plain(np.array([1, 2], ">f8"))
    assert plain == array("d", [1, 2])
    assert bind("port", list[float]).to_python(plain) == [1.0, 2.0]


def test_the_outermost_mark_wins_and_media_is_kept():
    binding = bind("port", Annotated[Annotated[bytes, PortType("uint8[2]", "audio/wav")], PortType("uint8[4]")])
    assert (binding.type.text, binding.part.media) == ("uint8[4]", "audio/wav")


@pytest.mark.parametrize(
    ("hint", "said"),
    [
        (typed(complex, "float64[2]"), "complex has no port type"),
        (typed(Tree, "json"), "contains itself"),
        (np, "name a class in it"),
        (Annotated[np.ndarray, PortType(dtype="float33")], "no dtype"),
        (Annotated[np.ndarray, PortType(shape=(-1, 3))], "a length or None"),
        (Annotated[list[int], PortType(shape=(3,))], "only for an array"),
        (typed(np.ndarray, "string"), "cannot carry"),
        (typed(NDArray[np.int8], "float32[]"), "does not fit"),
        (typed(int, "int17"), "Did you mean"),
        (typed(int, int), "as text"),
        (typed(float, "int16"), "cannot carry"),
        (typed(str, "float64"), "cannot carry"),
        (typed(str, "OSD-BTO-V1.5"), "cannot carry"),
        (typed(dict, "float32[]"), "cannot carry"),
        (typed(Frame, "{int8 x}"), "cannot carry"),
        (Annotated[int, PortType], "needs its arguments"),
        (Annotated[bytes, PortType(media="audio/wav\r\nX: y")], "not a media type"),
    ],
)
def test_an_annotation_that_no_port_can_carry_is_explained(hint, said):
    with pytest.raises(Unsupported, match=said):
        bind("port", hint)


def test_numpy_and_pydantic_are_imported_only_when_an_annotation_needs_them():
    program = (
        "import sys, aifu_server.engine.loading.inspection; from aifu_server.engine.loading.bindings.core import bind;"
        "bind('a', list[float]); bind('b', list[dict]); print({'numpy', 'pydantic'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"
