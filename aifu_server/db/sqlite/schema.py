"""Opens the journal's file and brings its format up to date. A migration that was released never changes."""

import sqlite3
from contextlib import closing
from pathlib import Path

from aifu_server.model.errors import Misconfigured

FILE_NAME = "state.db"
LOCK_NAME = "lock"
MIGRATIONS = sorted((Path(__file__).parent / "migrations").glob("[0-9]*.sql"))


def read_only(path: Path) -> str:
    """Returns the URI that opens the file for reading only."""
    return f"{path.resolve().as_uri()}?mode=ro"


def open_for_writing(path: Path, sync: str) -> sqlite3.Connection:
    if sqlite3.sqlite_version_info < (3, 33):
        raise Misconfigured(f"aifu needs SQLite 3.33 or later, and this Python has {sqlite3.sqlite_version}.")
    try:
        version = _format(path)
        if version > len(MIGRATIONS):
            raise Misconfigured(
                f"{path} is in format {version}, written by a newer aifu; this one knows up to {len(MIGRATIONS)}. "
                "Upgrade aifu. The file has not been changed."
            )
        connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False, cached_statements=256)
        try:
            _prepare(connection, version, sync)
        except BaseException:
            connection.close()
            raise
    except sqlite3.Error as error:
        raise Misconfigured(f"{path} cannot be opened: {error}. Free some disk space, or restore a backup.") from None
    return connection


def _format(path: Path) -> int:
    if not path.exists() or not path.stat().st_size:
        return 0
    # Read-only, since a writable connection folds the log into the file when it closes. But a file has a rollback
    # journal until its log is switched on, and only a writer can undo a crash at that moment.
    journal = path.with_name(f"{path.name}-journal")
    torn = journal.exists() and journal.stat().st_size
    with closing(sqlite3.connect(path) if torn else sqlite3.connect(read_only(path), uri=True)) as connection:
        return int(connection.execute("PRAGMA user_version").fetchone()[0])


def _prepare(connection: sqlite3.Connection, version: int, sync: str) -> None:
    if version == 0:
        connection.execute("PRAGMA auto_vacuum = INCREMENTAL")  # counts only before anything else
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA synchronous = " + {"full": "FULL", "normal": "NORMAL"}[sync])
    connection.execute("PRAGMA journal_size_limit = 8388608")
    connection.execute("PRAGMA secure_delete = FAST")  # some builds would write every freed page once more
    if version < len(MIGRATIONS):
        # All in one transaction: after a failure, the release that wrote the file still opens it.
        scripts = "\n".join(script.read_text("utf-8") for script in MIGRATIONS[version:])
        connection.executescript(f"BEGIN IMMEDIATE;\n{scripts}\nPRAGMA user_version = {len(MIGRATIONS)}; COMMIT;")
