"""Tells whether what a home serves has been edited."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from aifu_server.home import Home

Snapshot = frozenset[tuple[Path, int, int, int]]


def snapshot(home: Home) -> Snapshot:
    """Returns the time, size and inode of each file that is served. Hidden files, bytecode and backups are left out."""
    paths = [home.settings_file]
    if home.target:
        paths += _python_files(home.store, "" if home.target_file else home.target.partition(".")[0])
    for top in [home.workflows] if home.target else [home.store, home.workflows]:
        paths += _files_below(top)
    seen = set()
    for path in paths:
        with suppress(OSError):
            status = path.stat()
            seen.add((path, status.st_mtime_ns, status.st_size, status.st_ino))
    return frozenset(seen)


def _python_files(folder: Path, package: str) -> list[Path]:
    """Lists the Python files of a folder and its packages. The folder may hold much else, such as the home's data."""
    packages = {folder / package, *(path.parent for path in folder.glob("*/__init__.py"))} - {folder}
    files = (path for top in packages for path in _files_below(top))
    return [*folder.glob("[!.]*.py"), *(path for path in files if path.suffix == ".py")]


def _files_below(top: Path) -> Iterator[Path]:
    """Yields the files that count. Unlike `rglob`, it passes over a folder that is removed meanwhile."""
    for folder, folders, files in os.walk(top):
        folders[:] = filter(_counts, folders)
        yield from (Path(folder, name) for name in files if _counts(name))


def _counts(name: str) -> bool:
    return not (name.startswith((".", "#")) or name.endswith("~") or name == "__pycache__")
