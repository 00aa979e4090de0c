"""Keeps the files that pass through exchanges, in one folder for each process.

A process holds a lock on its folder. The next one to start removes the folders that nobody holds, so a kill leaves
nothing behind for long.
"""

import atexit
import fcntl
import mimetypes
import os
import re
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from aifu_server.model.datatypes.files import File, MemoryFile
from aifu_server.model.datatypes.walk import Fault
from aifu_server.model.errors import DiskFull

SMALL_BYTES = 1 << 18
"""A file of up to this size stays in memory until a module needs its path."""

_PREFIX = "aifu-files-"
_SUFFIX = re.compile(r"(\.(tar|nii))?\.[A-Za-z0-9_+-]{1,16}\Z", re.IGNORECASE)
_SUFFIXES = {
    "audio/wav": ".wav",
    "audio/flac": ".flac",
    "image/webp": ".webp",
    "application/x-npy": ".npy",
    "application/octet-stream": "",
}
"""Some systems' `mimetypes` tables lack these."""


@dataclass
class _Place:
    parent: Path | None = None
    """None for the system's temporary folder."""
    most_in_memory: int = 64 << 20
    folder: Path | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)


_place = _Place()


def keep_files_in(parent: Path | None, most_in_memory: int) -> None:
    """Chooses where files go, and how much of one may be read whole. Removes what dead processes have left there."""
    if parent != _place.parent:
        _place.parent, _place.folder = parent, None
    _place.most_in_memory = most_in_memory
    _sweep(parent or Path(tempfile.gettempdir()))


def _sweep(parent: Path) -> None:
    for folder in parent.glob(f"{_PREFIX}*"):
        with suppress(OSError):
            held = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
            try:
                fcntl.flock(held, fcntl.LOCK_EX | fcntl.LOCK_NB)
                shutil.rmtree(folder)
            finally:
                os.close(held)


def _own_folder() -> Path:
    with _place.lock:
        while _place.folder is None or not _place.folder.is_dir():  # another process may sweep it before it is locked
            _place.folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=_place.parent))
            with suppress(FileNotFoundError):
                fcntl.flock(os.open(_place.folder, os.O_RDONLY), fcntl.LOCK_EX)
            atexit.register(_remove_own, _place.folder, os.getpid())
        return _place.folder


def _remove_own(folder: Path, process: int) -> None:
    if os.getpid() == process:  # a module's forked child inherits this handler
        remove(folder)


def new_folder() -> Path:
    """Returns an empty folder, which the caller must `remove`."""
    try:
        return Path(tempfile.mkdtemp(dir=_own_folder()))
    except OSError as error:
        raise no_room(error) from None


def remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)


def no_room(error: OSError) -> DiskFull:
    return DiskFull(f"The server cannot write a file ({error.strerror}). Send it again once there is room.")


def suffix_in(name: str) -> str:
    """Returns the suffix of a file's name, or nothing unless it is a plain one."""
    found = _SUFFIX.search(name[-64:])
    return found[0] if found else ""


def suffix_for(media: str) -> str:
    """Returns the usual suffix for a media type, or nothing. It always comes from a table, so it is safe in a path."""
    bare = media.partition(";")[0].strip().lower()
    return _SUFFIXES.get(bare, mimetypes.guess_extension(bare) or "")


class DiskFile(File):
    """Refers to a file, or a stretch of one, in a folder that goes when its request or exchange ends."""

    def __init__(self, path: Path, size: int, suffix: str, offset: int = 0) -> None:
        self.path, self.size, self.suffix, self.offset = path, size, suffix, offset

    def read(self, start: int, count: int) -> bytes:
        with self.path.open("rb") as file:
            file.seek(self.offset + start)
            return file.read(min(count, self.size - start))

    def whole(self) -> bytes:
        if self.size > _place.most_in_memory:
            raise Fault(
                f"the file has {self.size} bytes, and only {_place.most_in_memory} may be held in memory "
                "([limits] message_bytes); take it as a Path, or ask for it as a raw or multipart body"
            )
        return super().whole()

    def kept(self) -> File:
        return (
            MemoryFile(self.whole(), self.suffix)
            if self.size <= min(SMALL_BYTES, _place.most_in_memory)
            else _OpenFile(self)
        )


class _OpenFile(DiskFile):
    """Holds a file open, so that it can be read after its folder has gone."""

    def __init__(self, file: DiskFile) -> None:
        super().__init__(file.path, file.size, file.suffix, file.offset)
        self._descriptor = os.open(file.path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)

    def __reduce__(self) -> tuple[Any, ...]:
        return DiskFile, (self.path, self.size, self.suffix, self.offset)

    def read(self, start: int, count: int) -> bytes:
        return os.pread(self._descriptor, min(count, self.size - start), self.offset + start)

    def kept(self) -> File:
        return self


def write_file(folder: Path, name: str, pieces: Iterable[bytes]) -> Path:
    """Writes a file of that name, in a new folder inside `folder`."""
    path = Path(tempfile.mkdtemp(dir=folder)) / name
    with path.open("wb") as file:
        file.writelines(pieces)
    return path
