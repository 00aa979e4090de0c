"""Converts between bytes and the paths of files. A module always has its own copy of a file."""

import os
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any

from aifu_server import scratch
from aifu_server.engine.loading.bindings.parts import Part
from aifu_server.engine.loading.native import Delivery
from aifu_server.model.datatypes.files import PIECE_BYTES, File, MemoryFile, suffix_in
from aifu_server.model.datatypes.layouts import BYTES
from aifu_server.model.datatypes.walk import Fault, Step, expected

_delivery: ContextVar[Delivery] = ContextVar("delivery")


def delivering(delivery: Delivery, convert: Step, value: Any) -> Any:
    """Converts a value that has paths in it, whose files go into the delivery's folder."""
    token = _delivery.set(delivery)
    try:
        return convert(value)
    finally:
        _delivery.reset(token)


def _folder() -> Path:
    folder = _delivery.get().folder
    assert folder is not None, "the plan gives a folder to each call that has files"
    return folder


def path_part(port: str, media: str | None, whole: bool) -> Part:
    """Binds a path. With `whole`, it is the port's value or one of its items; deeper inside, a file is plain bytes."""
    usual = scratch.suffix_for(media) if media else ""

    def read(plain: bytes | File) -> Path:
        file = plain if isinstance(plain, File) else MemoryFile(plain)
        try:
            return scratch.write_file(_folder(), port + (file.suffix or usual), file.pieces())
        except OSError as error:
            raise scratch.no_room(error) from None

    def write(value: Any) -> bytes | File:
        if not isinstance(value, os.PathLike):
            raise expected("a Path", value)
        path = Path(value)
        suffix = suffix_in(path.name)
        if not path.is_file():
            raise Fault("its path names no file; a TemporaryDirectory is gone once its block has ended")
        try:
            with path.open("rb") as file:
                if not whole or _delivery.get().remote or path.stat().st_size <= scratch.SMALL_BYTES:
                    return MemoryFile(file.read(), suffix) if whole else file.read()
                copy = scratch.write_file(_folder(), "output", iter(partial(file.read, PIECE_BYTES), b""))
        except OSError as error:
            raise Fault(f"its file cannot be copied ({error.strerror})") from None
        return scratch.DiskFile(copy, copy.stat().st_size, suffix)

    return Part(BYTES, read, write, files=whole)
