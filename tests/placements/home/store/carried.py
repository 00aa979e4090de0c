"""Modules that change their inputs, which no other module may notice."""

import base64
import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from pydantic import BaseModel, Field, PrivateAttr, SecretStr, computed_field

from aifu_server import aim


class Note(BaseModel):
    hits: int = Field(default=1, serialization_alias="maxHits")
    word: SecretStr
    data: bytes
    loose: Any
    notes: list["Note"] = []
    _private: list[int] = PrivateAttr(default_factory=list)

    @computed_field
    def twice(self) -> int:
        return 2 * self.hits


@dataclass
class Parcel:
    note: Note
    array: np.ndarray
    image: Image.Image


class Index:
    def __init__(self, words):
        self.words = words


def outline(parcel):
    note, array = parcel.note, parcel.array
    secrets = [each.word.get_secret_value() for each in (note, *note.notes)]
    return repr((note, secrets, note._private, array.dtype, array.shape, array.tobytes(), parcel.image.tobytes()))


def spoil(parcel):
    parcel.note.notes.clear()
    parcel.note._private.append(0)
    parcel.array[...] = 1
    parcel.image.putpixel((0, 0), 0)


def parcel_of(seed):
    fields, array = pickle.loads(base64.b64decode(seed))
    note = Note(**fields, notes=[Note(**fields)])
    note._private.append(7)
    return Parcel(note, array.copy(order="K"), Image.new("L", (1, 1), 9))


@aim
def wrap(seed: str) -> Parcel:
    return parcel_of(seed)


def relay_in(runs):
    """Makes a module that passes a parcel on, and one that describes it and then spoils it."""

    def relay(parcel: Parcel) -> Parcel:
        return parcel

    def unwrap(parcel: Parcel) -> str:
        seen = outline(parcel)
        spoil(parcel)
        return seen

    return aim(name=f"relay_{runs}")(relay), aim(name=f"unwrap_{runs}")(unwrap)


relay_here, unwrap_here = relay_in("here")
relay_placed, unwrap_placed = relay_in("placed")


@aim(outputs=("Index", "Frame", "Copy"))
def opened(file: Path) -> tuple[Index, np.ndarray, Path]:
    copy = file.rename(file.with_name(f"copy{file.suffix}"))
    return Index([file.suffix]), np.full((400, 400, 3), copy.stat().st_size % 251, np.uint8), copy


@aim(outputs=("Text", "File"), batch=4)
def closed(index: list[Index], frame: list[np.ndarray], file: list[Path]) -> list[tuple[str, Path]]:
    return [(f"{i.words} {f.shape} {f[-1, -1, -1]} {p.suffix}", p) for i, f, p in zip(index, frame, file, strict=True)]
