"""Keeps the files that pass through exchanges, in one folder for each process.

A process holds a lock on its folder. The next one to start removes the folders that nobody holds, so a kill leaves
nothing behind for long.
"""

import asyncio
import atexit
import fcntl
import mimetypes
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from aifu_server.concurrency.offload import in_thread
from aifu_server.model.datatypes.files import PIECE_BYTES, File, MemoryFile
from aifu_server.model.datatypes.walk import Fault
from aifu_server.model.errors import DiskFull

SMALL_BYTES = 1 << 18
"""A file of up to this size stays in memory until a module needs its path."""

_PREFIX = "aifu-files-"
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


def suffix_for(media: str) -> str:
    """Returns the usual suffix for a media type, or nothing. It always comes from a table, so it is safe in a path."""
    bare = media.partition(";")[0].strip().lower()
    return _SUFFIXES.get(bare, mimetypes.guess_extension(bare) or "")


def media_for(suffix: str) -> str | None:
    """Returns the usual media type for a suffix, if there is one."""
    own = (media for media, usual in _SUFFIXES.items() if usual == suffix.lower())
    media, compression = mimetypes.guess_type(f"file{suffix}")
    return next(own, None if compression else media)


class DiskFile(File):
    """Refers to a file that goes when its request or exchange ends."""

    def __init__(self, path: Path, size: int, suffix: str = "") -> None:
        self.path, self.size, self.suffix = path, size, suffix
        self._open: weakref.ref[File] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return DiskFile, (self.path, self.size, self.suffix)

    def read(self, start: int, count: int) -> bytes:
        with self.path.open("rb") as file:
            file.seek(start)
            return file.read(min(count, self.size - start))

    def check_size(self, size: int) -> None:
        if size > _place.most_in_memory:
            raise Fault(
                f"the file has {size} bytes, and only {_place.most_in_memory} may be held in memory "
                "([limits] message_bytes); take it as a Path, or ask for it as a raw or multipart body"
            )

    def kept(self) -> File:
        opened = self._open() if self._open else None  # one descriptor serves all the file's slices
        if opened is None:
            opened = _OpenFile(self)
            self._open = weakref.ref(opened)
        return opened


class _OpenFile(DiskFile):
    """Holds a file open, so that it can be read after it has been removed."""

    def __init__(self, file: DiskFile) -> None:
        super().__init__(file.path, file.size, file.suffix)
        self._descriptor = os.open(file.path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor).atexit = False

    def read(self, start: int, count: int) -> bytes:
        return os.pread(self._descriptor, min(count, self.size - start), start)

    def kept(self) -> File:
        return self


class Spool:
    """Collects bytes on the event loop, in memory while they are few and then on disk.

    Its file goes when nothing refers to it any more, and at the latest when the task that wrote it ends.
    """

    def __init__(self, admit: Callable[[int], Awaitable[None]] | None = None) -> None:
        """`admit` gets the size of each piece before it goes to disk, and may raise."""
        self._admit = admit
        self.size = 0
        self._unwritten: list[bytes] = []
        self._file: DiskFile | None = None
        self.discard: Callable[[], object] = lambda: None

    async def add(self, data: bytes) -> None:
        self._unwritten.append(data)
        self.size += len(data)
        if self.size - (self._file.size if self._file else 0) >= PIECE_BYTES:
            await self._flush()

    async def file(self) -> File:
        """Returns all that was added."""
        if self.size <= SMALL_BYTES:
            return MemoryFile(b"".join(self._unwritten))
        return await self._flush()

    async def _flush(self) -> File:
        if self._admit:
            await self._admit(self.size - (self._file.size if self._file else 0))
        if self._file is None:
            folder = new_folder()
            self._file = DiskFile(folder / "spool", 0)
            self.discard = discard = weakref.finalize(self._file, remove, folder)
            discard.atexit = False
            if task := asyncio.current_task():
                task.add_done_callback(lambda _: _in_a_thread(discard))
        pieces, self._unwritten = self._unwritten, []
        try:
            await in_thread(_append, self._file.path, pieces)
        except OSError as error:
            raise no_room(error) from None
        self._file.size = self.size
        return self._file


async def spooled(file: File) -> File:
    """Returns a copy of the file, as `Spool` makes it."""
    spool = Spool()
    for start in range(0, file.size, PIECE_BYTES):
        await spool.add(await in_thread(file.read, start, PIECE_BYTES))
    return await spool.file()


def _in_a_thread(work: Callable[[], object]) -> None:
    with suppress(RuntimeError):  # the process is ending, and removes its whole folder
        in_thread(work)


def _append(path: Path, pieces: Iterable[bytes]) -> None:
    with path.open("ab") as file:
        file.writelines(pieces)


def write_file(folder: Path, name: str, pieces: Iterable[bytes]) -> Path:
    """Writes a file of that name, in a new folder inside `folder`."""
    path = Path(tempfile.mkdtemp(dir=folder)) / name
    _append(path, pieces)
    return path
