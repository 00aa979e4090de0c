"""Writes secret files atomically, so that nobody sees one half written."""

import contextlib
import os
import secrets
import tempfile
from collections.abc import Iterator
from pathlib import Path

from aifu_server.model.errors import Misconfigured

_KEY_BYTES = 32


def replace(path: Path, content: bytes, mode: int = 0o600) -> None:
    with temporary_file(path, content) as draft:
        draft.chmod(mode)
        draft.replace(path)


def secret_key(path: Path) -> bytes:
    """Reads a random key, and creates it first if it is missing. Processes that race all get the same key."""
    if not path.exists():
        with temporary_file(path, secrets.token_bytes(_KEY_BYTES)) as draft, contextlib.suppress(FileExistsError):
            path.hardlink_to(draft)
    key = path.read_bytes()
    if len(key) != _KEY_BYTES:
        raise Misconfigured(f"{path} is damaged. Restore it from a backup, or delete it to have a new key made.")
    return key


@contextlib.contextmanager
def temporary_file(path: Path, content: bytes) -> Iterator[Path]:
    """Yields a private temporary file with this content, in the folder of `path`."""
    descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(descriptor)
        yield Path(name)
    finally:
        Path(name).unlink(missing_ok=True)
