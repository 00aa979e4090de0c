"""One module for each way in which a port becomes a tensor. Each gives back what it got."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from aifu_server import PortType, aim


@dataclass
class Point:
    x: int
    label: str = "origin"


def _echo(name, hint):
    def echo(value: hint) -> hint:
        return value

    return aim(name=name)(echo)


flag = _echo("flag", bool)
small = _echo("small", Annotated[int, PortType("int24")])
half = _echo("half", Annotated[float, PortType("float16")])
text = _echo("text", str)
blob = _echo("blob", bytes)
picture = _echo("picture", Image.Image)
point = _echo("point", Point)
points = _echo("points", list[Point])
names = _echo("names", list[str])
blobs = _echo("blobs", list[bytes])
flags = _echo("flags", list[list[bool]])
rows = _echo("rows", Annotated[np.ndarray, PortType("float32[3][]")])
pixels = _echo("pixels", Annotated[np.ndarray, PortType("uint8[2][]")])
vector = _echo("vector", NDArray[np.float32])
octets = _echo("octets", NDArray[np.uint8])
anything = _echo("anything", np.ndarray)
checked = _echo("checked", Annotated[np.ndarray, PortType(dtype="int16", shape=(None, 2))])
several = _echo("several", list[Annotated[np.ndarray, PortType(dtype="float64", shape=(2,))]])


@aim(outputs=("Scaled", "Rows", "Never"))
def scale(points: np.ndarray, factor: float = 2) -> tuple[np.ndarray, int, str | None]:
    return (points * factor).astype(">f4").T, len(points), None


@aim
def ranges(lengths: list[int]) -> Iterator[list[int]]:
    yield from (list(range(length)) for length in lengths)


@aim
def gallery(count: int) -> list[Image.Image]:
    return [Image.new("L", (1, 1))] * count
