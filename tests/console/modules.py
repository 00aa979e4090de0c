"""Modules with every kind of port that the console shows."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel

from aifu_server import PortType, Reject, aim

Text = Annotated[dict[str, Any], PortType("OSD-TXO-V1.5")]
Speech = Annotated[dict[str, Any], PortType("OSD-SPO-V1.5")]


class Address(BaseModel):
    town: str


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
