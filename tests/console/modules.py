"""Modules with every kind of port that the console shows."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Base64Bytes, BaseModel, Field

from aifu_server import PortType, Reject, aim

Text = Annotated[dict[str, Any], PortType("OSD-TXO-V1.5")]
Speech = Annotated[dict[str, Any], PortType("OSD-SPO-V1.5")]


class Address(BaseModel):
    town: str = Field(pattern=r"^\D*$")


class Order(BaseModel):
    number: int
    to: Address
    items: list[str]
    express: bool = True


@aim(outputs=("Seen", "Next"))
def survey(big: int, share: float, sure: bool, order: Order, note: str | None = None) -> tuple[str, int]:
    return repr((big, share, sure, order.number, order.to.town, note)), big + 1


@aim
def same(data: bytes) -> bytes:
    return data


@aim
def heard(speech: Annotated[bytes, PortType(media="audio/wav")], photo: bytes | None = None) -> bytes:
    return speech


@aim
def page(text: str) -> Annotated[bytes, PortType(media="text/html")]:
    return text.encode()


@aim
def drawing(text: str) -> Annotated[bytes, PortType(media="image/svg+xml")]:
    return text.encode()


@aim(outputs=("Text", "Speech"))
def dictate(text: Text, speech: Speech) -> tuple[Text, Speech]:
    return text, speech


@aim(outputs="Step")
def two_steps(gate: str) -> Iterator[str]:
    yield "before"
    while not Path(gate).exists():
        time.sleep(0.01)
    yield "after"


@aim(outputs=tuple("ABCDEFGH"))
def fan(text: str) -> tuple[str, str, str, str, str, str, str, str]:
    return tuple(f"{text}{number}" for number in range(8))


@aim
def object_to(text: str) -> str:
    raise Reject(text)


@aim
def tune(
    small: Annotated[int, PortType("int8")],
    pace: Literal["slow", "fast"] = "fast",
    tries: int = Field(default=3, le=5, description="How often to try."),
) -> str:
    return repr((small, pace, tries))


@dataclass
class Photo:
    title: str
    picture: bytes


@aim(outputs=("Photos", "Grid"))
def album(cover: Photo, more: list[bytes]) -> tuple[list[Photo], list[list[int]]]:
    return [cover, *(Photo("more", each) for each in more)], [[1, 2, 3], [4, 5, 6]]


@aim
def caption(data: bytes, text: str) -> str:
    return f"{len(data)} {text}"


@aim(outputs="Reply")
@dataclass
class Parrot:
    heard: str = ""

    def __call__(self, text: str) -> Iterator[str]:
        self.heard += text
        yield from self.heard


@aim(outputs=("Same", "Suffix"))
def measured(array: np.ndarray, file: Path) -> tuple[np.ndarray, str]:
    return array, file.suffix


@aim
def filed(data: bytes, words: list[str], more: list[Path] | None = None) -> str:
    return repr((words, [each.read_bytes() for each in more or []]))


@aim(outputs=("Seen", "Grid", "Digits"))
def extremes(big: int, share: float) -> tuple[str, list[list[int]], int | str]:
    return repr(share), [[big + 1, big]], str(big)


class Cat(BaseModel):
    kind: Literal["cat"]


class Dog(BaseModel):
    kind: Literal["dog"]


class Owner(BaseModel):
    name: str = Field(alias="full name", pattern=r"^\D*$")
    code: int = Field(alias="zip.code", multiple_of=5)
    pet: Cat | Dog = Field(discriminator="kind")
    size: Literal["small", "large"] | None
    home: Address | None = None


@aim
def register(owner: Owner) -> str:
    return repr((owner.pet.kind, owner.size, owner.home))


class Shelf(BaseModel):
    named: dict[str, Base64Bytes]
    pair: tuple[str, Base64Bytes]


@aim
def shelve(shelf: Shelf) -> Shelf:
    return shelf
