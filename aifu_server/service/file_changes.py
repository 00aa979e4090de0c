"""Tells whether what a home serves has been edited."""

import os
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
        for folder, folders, files in os.walk(top):
            folders[:] = filter(_counts, folders)
            paths += (Path(folder, name) for name in files if _counts(name))
    seen = set()
    for path in paths:
        with suppress(OSError):
            status = path.stat()
            seen.add((path, status.st_mtime_ns, status.st_size, status.st_ino))
    return frozenset(seen)


def _python_files(folder: Path, package: str) -> list[Path]:
    """Lists the Python files of a folder and its packages. The folder may hold much else, such as the home's data."""
    packages = {folder / package, *(path.parent for path in folder.glob("*/__init__.py"))}
    return [*folder.glob("[!.]*.py"), *(path for each in packages if each != folder for path in each.rglob("[!.]*.py"))]


def _counts(name: str) -> bool:
    return not (name.startswith((".", "#")) or name.endswith("~") or name == "__pycache__")
