"""Annotations and results as people write them in a notebook."""

import asyncio
import base64
import datetime
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Generic, Literal, NamedTuple, NotRequired, TypedDict, TypeVar

import attrs
import numpy as np
import pytest
from numpy.typing import NDArray
from PIL import Image
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    SecretStr,
    computed_field,
    field_validator,
)
from values.engine import passed

from aifu_server import PortType, Reject, shared
from aifu_server.engine.loading.bindings.core import BadResult, bind
from aifu_server.engine.loading.native import Form

T = TypeVar("T")


def read(hint, document):
    binding = bind("port", hint)
    return binding.to_python(binding.type.from_json(document))


def written(hint, value):
    binding = bind("port", hint, output=True)
    return binding.type.to_json(binding.to_plain(value))


class WithArrays(BaseModel):
    model_config = ConfigDict(arbitrary_types_allowed=True)


class Cloud(WithArrays):
    kind: Literal["cloud"] = "cloud"
    points: Annotated[np.ndarray, PortType(dtype="float32", shape=(None, 2))] = Field(alias="xy")
    token: SecretStr = Field(default=SecretStr("secret"), exclude=True)

    @field_validator("points")
    @classmethod
    def is_positive(cls, points):
        if (points < 0).any():
            raise ValueError("a point is negative")
        return points

    @computed_field
    @property
    def count(self) -> int:
        return len(self.points)


class Curve(WithArrays):
    kind: Literal["curve"] = "curve"
    heights: NDArray[np.float64] | None = None


class Scene(BaseModel):
    shapes: list[Annotated[Cloud | Curve, Field(discriminator="kind")]]


class Guess(NamedTuple):
    label: str
    scores: np.ndarray


class Spectrum(TypedDict):
    power: NDArray[np.float32]
    peak: NotRequired[float]


@dataclass
class Box(Generic[T]):
    items: list[T]


@attrs.define
class Ranked:
    _node: int = attrs.field(validator=attrs.validators.ge(0))
    scores: list[float] = attrs.Factory(list)


@pytest.mark.parametrize(
    ("hint", "value", "document"),
    [
        (Guess, Guess("a", np.ones((1, 2))), ["a", [[1.0, 1.0]]]),
        (Spectrum, {"power": np.ones(1, np.float32)}, {"power": [1.0]}),
        (dict[int, np.ndarray], {3: np.arange(2)}, {"3": [0, 1]}),
        (dict[str, list[np.ndarray]], {"a": [np.ones(1, bool)]}, {"a": [[True]]}),
        (list[tuple[str, np.ndarray]], [("a", np.arange(1))], [["a", [0]]]),
        (np.ndarray | str, np.arange(2), [0, 1]),
        (np.ndarray | str, "all", "all"),
        (Box[np.ndarray], Box([np.arange(2)]), {"items": [[0, 1]]}),
        (dict[str, Box[np.ndarray]], {"a": Box([np.arange(2)])}, {"a": {"items": [[0, 1]]}}),
        (Ranked, Ranked(1, [0.5]), {"_node": 1, "scores": [0.5]}),
        (dict[str, Ranked], {"a": Ranked(1)}, {"a": {"_node": 1, "scores": []}}),
        (Curve, Curve(heights=np.ones(1)), {"kind": "curve", "heights": [1.0]}),
        (Curve | Guess, Guess("a", np.ones(1)), ["a", [1.0]]),
        (list[Curve], [Curve()], [{"kind": "curve", "heights": None}]),
    ],
)
def test_a_value_is_the_same_at_a_workflows_port_and_between_modules(hint, value, document):
    assert repr(written(hint, value)) == repr(document)
    assert repr(read(hint, document)) == repr(passed(value, hint, hint)) == repr(value)
    binding = bind("port", hint)
    assert repr(binding.to_python(binding.to_plain(value, Form(plain=False, pickled=True, readers=1)))) == repr(value)


def test_a_model_with_an_array_keeps_its_class_aliases_and_validators():
    scene = read(Scene, {"shapes": [{"kind": "cloud", "xy": [[1, 2]]}, {"kind": "curve"}]})
    assert list(map(type, [scene, *scene.shapes])) == [Scene, Cloud, Curve]
    np.testing.assert_array_equal(scene.shapes[0].points, np.array([[1, 2]], np.float32), strict=True)
    shapes = [{"kind": "cloud", "xy": [[1, 2]], "count": 1}, {"kind": "curve", "heights": None}]
    assert written(Scene, scene) == {"shapes": shapes}
    assert type(scene.shapes[0]) is Cloud
    assert bind("port", Cloud).schema["properties"]["xy"]["x-shape"] == [None, 2]


@pytest.mark.parametrize(
    ("hint", "document", "cause"),
    [
        (Cloud, {"xy": [[1, -2]]}, r"\$\.xy.*a point is negative"),
        (Cloud, {"xy": [[1, 2, 3]]}, r"\$\.xy.*shape \(any, 2\)"),
        (Guess, ["a", [[1], []]], r"\$\[1\].*rows differ"),
        (Ranked, {"_node": -1, "scores": []}, "must be >= 0"),
        (Box[Literal["a"]], {"items": ["b"]}, "one of 'a'"),
        (datetime.datetime, "20240131", "a number is no date"),
    ],
)
def test_an_input_that_does_not_fit_is_refused_with_its_cause(hint, document, cause):
    with pytest.raises(Reject, match=cause):
        read(hint, document)


@pytest.mark.parametrize(
    ("hint", "value", "cause"),
    [
        (Curve, Curve(heights=np.array([np.nan])), "NaN"),
        (Guess, Guess("a", np.array([np.inf])), "NaN"),
        (set[float], {float("nan")}, "NaN"),
        (np.ndarray, np.ma.array([1, -999], mask=[False, True]), "masked"),
        (np.ndarray, np.array(["cat", None], object), "no pickled Python objects"),
        (dict, {1: 2}, r"as in dict\[int, float\]"),
    ],
)
def test_a_result_that_json_would_change_is_an_error(hint, value, cause):
    with pytest.raises(BadResult, match=cause):
        written(hint, value)


def test_an_authors_own_json_for_an_array_holds():
    words = (BeforeValidator(lambda text: np.array(text.split(), int)), PlainSerializer(lambda row: str(row)[1:-1]))

    class Rows(WithArrays):
        first: Annotated[np.ndarray, *words]
        others: list[Annotated[np.ndarray, *words]]

    document = {"first": "1 2", "others": ["3"]}
    assert read(Rows, document).first.sum() == 3 and written(Rows, read(Rows, document)) == document


def test_an_image_in_a_dict_is_base64():
    document = written(dict[str, Image.Image], {"mask": Image.new("L", (2, 1), 7)})
    assert Image.open(io.BytesIO(base64.b64decode(document["mask"]))).format == "PNG"
    assert read(dict[str, Image.Image], document)["mask"].tobytes() == b"\7\7"


@pytest.mark.parametrize(
    ("hint", "value", "document"),
    [
        (np.floating, np.float32(0.5), 0.5),
        (np.bool_, np.True_, True),
        (tuple[np.integer, np.float64], (np.int8(1), np.float64(2)), [1, 2.0]),
        (np.ndarray, np.array(["cat", "tiger"], object), ["cat", "tiger"]),
    ],
)
def test_numpys_own_names_for_values_are_ports(hint, value, document):
    assert repr(written(hint, value)) == repr(document)


def test_numpys_times_do_not_become_counts_of_nanoseconds():
    days = np.array(["2024-01-31", "NaT"], "datetime64[ns]")
    assert written(dict, {"days": days}) == {"days": ["2024-01-31T00:00:00", None]}
    assert written(datetime.timedelta, np.timedelta64(5 * 10**9, "ns")) == "PT5S"


def test_a_value_reaches_a_union_that_names_its_class():
    np.testing.assert_array_equal(passed(np.ones(1, "f2"), np.ndarray, np.ndarray | str), np.ones(1, "f2"), strict=True)
    assert passed(Image.new("L", (2, 1)), Image.Image, np.ndarray | Image.Image).size == (2, 1)


def test_each_reader_has_its_own_object_of_attrs():
    binding, sent = bind("port", Ranked), Ranked(1, [0.5])
    native = binding.to_plain(sent, Form(plain=False, pickled=False, readers=2))
    binding.to_python(native).scores.clear()
    assert binding.to_python(native) == sent == Ranked(1, [0.5])


@pytest.mark.parametrize("output", [False, True])
def test_a_model_with_an_image_has_a_schema(output):
    class Found(WithArrays):
        crop: Image.Image

    assert bind("port", Found, output=output).schema["properties"]["crop"]["contentEncoding"] == "base64"


class Job(BaseModel):
    source: Path


def test_a_path_inside_a_model_is_text():
    assert read(Job, {"source": "a.txt"}) == passed(Job(source="a.txt"), Job, Job) == Job(source="a.txt")


async def test_an_async_shared_load_may_await_itself_with_other_arguments():
    loads = []

    @shared
    async def model(depth):
        loads.append(depth)
        await asyncio.sleep(0)
        return 1 + sum(await asyncio.gather(model(depth - 1), model(depth - 1))) if depth else 1

    assert await asyncio.wait_for(asyncio.gather(model(2), model(2)), 60) == [7, 7]
    assert loads == [2, 1, 0]
