"""Defines the plain value that stands for bytes which are, or will be, a file."""

import re
from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

PIECE_BYTES = 1 << 20

_SUFFIX = re.compile(r"(\.(tar|nii))?\.[A-Za-z0-9_+-]{1,16}\Z", re.IGNORECASE)


class File:  # no ABC, for which `isinstance` is many times slower
    """Holds the bytes of a `uint8[]` value, which need not be in memory. It never changes."""

    size: int
    suffix: str
    """Is the end of the file's name, such as `.wav`, or empty. It is safe in a path."""

    @abstractmethod
    def read(self, start: int, count: int) -> bytes:
        """Returns up to `count` bytes from `start` on. Any thread may call this."""

    def whole(self) -> bytes:
        """Returns all the bytes, or raises `Fault` if they are too many for memory."""
        self.check_size(self.size)
        return self.read(0, self.size)

    def check_size(self, size: int) -> None:
        """Raises `Fault` if so many of its bytes may not be read at once."""

    def pieces(self) -> Iterator[bytes]:
        for start in range(0, self.size, PIECE_BYTES):
            yield self.read(start, PIECE_BYTES)

    def kept(self) -> "File":
        """Returns a file with these bytes that stays readable for as long as it is referenced."""
        return self

    def __len__(self) -> int:
        return self.size

    def __bool__(self) -> bool:
        return True

    def __sizeof__(self) -> int:
        return self.size


@dataclass(slots=True)
class MemoryFile(File):
    """Holds a file's bytes in memory."""

    data: bytes
    suffix: str = ""

    def __post_init__(self) -> None:
        self.size = len(self.data)

    def __reduce__(self) -> tuple[Any, ...]:
        return MemoryFile, (self.data, self.suffix)

    def read(self, start: int, count: int) -> bytes:
        return self.data[start : start + count]


def suffix_in(name: str) -> str:
    """Returns the suffix of a file's name, or nothing unless it is a plain one."""
    found = _SUFFIX.search(name[-64:])
    return found[0] if found else ""


def files_in(value: Any) -> list[File]:
    """Returns the files of a plain value. A file is always a whole value, or an item of one that is a list."""
    if isinstance(value, list):
        return value if value and isinstance(value[0], File) else []
    return [value] if isinstance(value, File) else []


def each_file(step: Callable[[File], Any], value: Any) -> Any:
    """Returns the plain value with `step(file)` in the place of each file."""
    if not files_in(value):
        return value
    return list(map(step, value)) if isinstance(value, list) else step(value)


def stretch(source: File, offset: int, size: int, suffix: str = "") -> File:
    """Returns a stretch of a file, under a suffix of its own."""
    if isinstance(source, MemoryFile):
        return MemoryFile(source.read(offset, size), suffix)
    return _Slice(source, offset, size, suffix)


class _Slice(File):
    def __init__(self, source: File, offset: int, size: int, suffix: str = "") -> None:
        self._source, self._offset, self.size, self.suffix = source, offset, size, suffix

    def read(self, start: int, count: int) -> bytes:
        return self._source.read(self._offset + start, min(count, self.size - start))

    def check_size(self, size: int) -> None:
        self._source.check_size(size)

    def kept(self) -> File:
        return _Slice(self._source.kept(), self._offset, self.size, self.suffix)


class Joined(File):
    """Is several files one after another. It keeps them readable."""

    suffix = ""

    def __init__(self, parts: Iterable[bytes | File]) -> None:
        self._parts = [part.kept() if isinstance(part, File) else MemoryFile(part) for part in parts]
        *self._starts, self.size = accumulate(map(len, self._parts), initial=0)

    def read(self, start: int, count: int) -> bytes:
        found, index = [], bisect_right(self._starts, start) - 1
        while count > 0 and 0 <= index < len(self._parts):
            found.append(self._parts[index].read(start - self._starts[index], count))
            start, count, index = start + len(found[-1]), count - len(found[-1]), index + 1
        return b"".join(found)

    def check_size(self, size: int) -> None:
        for part in self._parts:
            part.check_size(size)


def joined(parts: Sequence[bytes | File]) -> bytes | File:
    """Returns the parts one after another, as bytes unless one of them is a file outside memory."""
    if all(isinstance(part, bytes | MemoryFile) for part in parts):
        return b"".join(part.data if isinstance(part, MemoryFile) else part for part in parts)  # type: ignore[misc]
    return Joined(parts)
