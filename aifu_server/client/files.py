"""Turns the paths and images that a caller gives into the plain values of ports that take bytes."""

import io
import os
from pathlib import Path
from typing import Any

from aifu_server.client.errors import Invalid
from aifu_server.model.datatypes.files import File, MemoryFile, suffix_in
from aifu_server.model.datatypes.walk import Fault

_PNG_MODES = ("1", "L", "LA", "I;16", "P", "RGB", "RGBA")


class LocalFile(File):
    """Refers to a file of the caller's, which is read only as it is sent."""

    def __init__(self, path: Path) -> None:
        self._path, self.size = path.absolute(), path.stat().st_size
        self.suffix = suffix_in(path.name)

    def read(self, start: int, count: int) -> bytes:
        try:
            with self._path.open("rb") as file:
                file.seek(start)
                data = file.read(count := min(count, self.size - start))
        except OSError as error:
            raise Invalid(f"{self._path} can no longer be read ({error.strerror}).") from None
        if len(data) < count:
            raise Invalid(f"{self._path} has shrunk while it was being sent.")
        return data


def as_file(value: Any) -> Any:
    """Returns a `File` for a path or a Pillow image, and any other value as it is. Raises `Fault`."""
    if isinstance(value, os.PathLike):
        path = Path(value)
        try:
            with path.open("rb") as file:
                return LocalFile(path) if path.is_file() else MemoryFile(file.read())  # a pipe can be read only once
        except OSError as error:
            raise Fault(f"{path} cannot be read ({error.strerror})") from None
    if hasattr(value, "getexif") and hasattr(value, "save"):
        kind = "png" if value.mode in _PNG_MODES else "tiff"
        # A fast compression, since the server decodes it at once. The EXIF data says which way is up.
        value.save(data := io.BytesIO(), kind, compress_level=1, exif=value.getexif())
        return MemoryFile(data.getvalue(), f".{kind}")
    return value
