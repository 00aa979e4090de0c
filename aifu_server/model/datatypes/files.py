"""Defines the plain value that stands for bytes which are, or will be, a file."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

PIECE_BYTES = 1 << 20


class File(ABC):
    """Holds the bytes of a `uint8[]` value, which need not be in memory. It never changes."""

    size: int
    suffix: str
    """Is the end of the file's name, such as `.wav`, or empty. It is safe in a path."""

    @abstractmethod
    def read(self, start: int, count: int) -> bytes:
        """Returns up to `count` bytes from `start` on. Any thread may call this."""

    def whole(self) -> bytes:
        """Returns all the bytes. It may raise `Fault` if they are too many for memory."""
        return self.read(0, self.size)

    def pieces(self) -> Iterator[bytes]:
        for start in range(0, self.size, PIECE_BYTES):
            yield self.read(start, PIECE_BYTES)

    def kept(self) -> "File":
        """Returns a file with these bytes that stays readable for as long as it is referenced."""
        return self

    def __len__(self) -> int:
        return self.size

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
