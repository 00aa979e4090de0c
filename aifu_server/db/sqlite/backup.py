"""Copies a home's stored state into one tar file, also while a server is writing."""

import io
import os
import shutil
import tarfile
import tempfile
import time
from pathlib import Path

from aifu_server.db.sqlite.schema import FILE_NAME, LOCK_NAME, copy_database
from aifu_server.model.errors import Misconfigured

_SIDE_FILES = ("-wal", "-shm", "-journal")
"""SQLite keeps these beside a database."""


def back_up(root: Path, target: Path) -> None:
    """Writes the backup. `target` is replaced once the copy is whole, and only its owner can read it."""
    data, certs = root / "data", root / "certs"
    # The journal first: the accounts and keys that it refers to are older than it, so later copies have them all.
    databases = sorted(data.glob("*.db"), key=lambda path: (path.name != FILE_NAME, path.name))
    if not databases:
        raise Misconfigured(f"{root} has no stored state. Name the server's home with --home.")
    if target.is_dir() or not target.parent.is_dir():
        raise Misconfigured(f"{target} cannot be written. Name a file in a folder that exists.")
    if any((target.parent.resolve() / target.name).is_relative_to(folder.resolve()) for folder in (data, certs)):
        raise Misconfigured(f"{target} is inside what is backed up. Name a file outside data/ and certs/.")
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".aifu-backup-") as scratch:
        draft = Path(scratch, "draft")
        draft.touch(mode=0o600)
        with draft.open("wb") as file:
            with tarfile.open(fileobj=file, mode="w:gz" if target.suffix in (".gz", ".tgz") else "w") as tar:
                tar.addfile(_entry("data", 0o700, kind=tarfile.DIRTYPE))
                for database in databases:
                    _add_database(tar, database, Path(scratch, "copy"))
                for path in (*sorted(data.glob("[!.]*")), *sorted(certs.glob("[!.]*"))):
                    if path.is_file() and _is_plain_state(path.name):
                        content = path.read_bytes()
                        entry = _entry(path.relative_to(root).as_posix(), path.stat().st_mode & 0o777, len(content))
                        tar.addfile(entry, io.BytesIO(content))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    _sync_folder(target.parent)


def _is_plain_state(name: str) -> bool:
    """Tells whether a file is copied as it is. The audit log is not, so a restore never overwrites a newer one."""
    return name != LOCK_NAME and not name.startswith("audit.log") and not name.endswith((".db", *_SIDE_FILES))


def _add_database(tar: tarfile.TarFile, database: Path, copy: Path) -> None:
    if database.name == FILE_NAME and not os.access(database.parent, os.W_OK) and not Path(f"{database}-shm").exists():
        # SQLite cannot make its index of the log there. No server is using the journal, so a plain copy is safe.
        for part in filter(Path.exists, (database, Path(f"{database}-wal"))):
            shutil.copyfile(part, copy.with_name(part.name))
        database = copy.with_name(FILE_NAME)
    copy_database(database, copy)
    with copy.open("rb") as file:
        tar.addfile(_entry(f"data/{database.name}", 0o600, copy.stat().st_size), file)
    copy.unlink()
    # Empty, to replace those of a home that is unpacked over: SQLite would apply them to the wrong file.
    for suffix in _SIDE_FILES:
        tar.addfile(_entry(f"data/{database.name}{suffix}", 0o600))


def _entry(name: str, mode: int, size: int = 0, kind: bytes = tarfile.REGTYPE) -> tarfile.TarInfo:
    entry = tarfile.TarInfo(name)
    entry.type, entry.mode, entry.size, entry.mtime = kind, mode, size, int(time.time())
    entry.uid, entry.gid = os.getuid(), os.getgid()
    return entry


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
