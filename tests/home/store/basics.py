"""Small modules for the tests, one for each thing that a module can be."""

import asyncio
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from aifu_server import Context, PortType, Reject, aim


@aim(outputs="Loud")
def shout(text: str, suffix: str | None = None) -> str:
    """Upper-cases a text."""
    if text == "refuse":
        raise Reject("say something else")
    if text == "fail":
        raise RuntimeError("words for the log alone")
    return f"{text.upper()}{suffix or ''}"


@aim
async def strip(text: str) -> str:
    return text.strip()


@aim
def mirror(data: Annotated[bytes, PortType(media="image/png")]) -> Annotated[bytes, PortType(media="image/png")]:
    return data[::-1]


@aim(outputs=("Even", "Odd"))
def parity(number: int) -> tuple[int | None, int | None]:
    return (None, number) if number % 2 else (number, None)


@aim
def ratio(top: float, bottom: float) -> float:
    return top / bottom if bottom else float("nan")


@aim
def negate(flag: bool) -> bool:
    return not flag


@aim(outputs="Word")
def words(text: str) -> Iterator[str]:
    for word in text.split():
        if word == "snap":
            raise RuntimeError("in the middle of the stream")
        yield word


@aim(outputs="Number")
def count_to(last: int) -> Iterator[int]:
    yield from range(1, last + 1)


@aim
async def doze(seconds: float) -> float:
    await asyncio.sleep(seconds)
    return seconds


@aim
def await_file(path: str, context: Context) -> str:
    """Makes PATH.began, and returns once PATH exists. If it is cancelled first, it makes PATH.cancelled."""
    Path(f"{path}.began").touch()
    context.progress(0.5)
    while not Path(path).exists():
        if context.cancelled:
            Path(f"{path}.cancelled").touch()
            break
        time.sleep(0.01)
    return path


@aim(outputs="Total")
@dataclass
class Tally:
    total: int = 0

    def __call__(self, amount: int) -> int:
        self.total += amount
        if self.total < 0:
            raise Reject("the total would be negative")
        return self.total


@dataclass
class Point:
    x: Annotated[int, PortType("int16")]
    y: Annotated[int, PortType("int16")]
    label: str


@aim
def flip(point: Point) -> Point:
    return Point(point.y, point.x, point.label)
