"""Files that others must not read, and that nobody may see half written."""

import contextlib
import os
import secrets
import tempfile
from collections.abc import Iterator
from pathlib import Path

from aifu_server.model.errors import Misconfigured

_KEY_BYTES = 32


def replace(path: Path, content: bytes, mode: int = 0o600) -> None:
    with drafted(path, content) as draft:
        draft.chmod(mode)
        draft.replace(path)


def secret_key(path: Path) -> bytes:
    """Reads a random key, making it first if need be. Processes that race all get the winner's."""
    if not path.exists():
        with drafted(path, secrets.token_bytes(_KEY_BYTES)) as draft, contextlib.suppress(FileExistsError):
            path.hardlink_to(draft)
    key = path.read_bytes()
    if len(key) != _KEY_BYTES:
        raise Misconfigured(f"{path} is damaged. Restore it from a backup, or delete it to have a new key made.")
    return key


@contextlib.contextmanager
def drafted(path: Path, content: bytes) -> Iterator[Path]:
    """A private temporary file beside `path`."""
    descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(descriptor)
        yield Path(name)
    finally:
        Path(name).unlink(missing_ok=True)
