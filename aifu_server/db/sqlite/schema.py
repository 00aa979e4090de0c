"""Brings a file's format up to date, and opens the journal. A migration that was released never changes."""

import sqlite3
from contextlib import closing
from pathlib import Path

from aifu_server.db.checksums import checksum
from aifu_server.model.errors import Misconfigured

FILE_NAME = "state.db"
LOCK_NAME = "lock"


def migrations_in(folder: str) -> list[Path]:
    return sorted((Path(__file__).parent / folder).glob("[0-9]*.sql"))


MIGRATIONS = migrations_in("migrations")


def format_of(connection: sqlite3.Connection, path: Path, migrations: list[Path]) -> int:
    """Returns how many of the migrations the file has had. Raises `Misconfigured` if a newer aifu wrote it."""
    version = int(connection.execute("PRAGMA user_version").fetchone()[0])
    if version > len(migrations):
        raise Misconfigured(
            f"{path} is in format {version}, written by a newer aifu; this one knows up to {len(migrations)}. "
            "Upgrade aifu. The file has not been changed."
        )
    return version


def migrate(connection: sqlite3.Connection, path: Path, migrations: list[Path]) -> None:
    """Applies the missing migrations in one transaction, so that after a failure the old release opens the file."""
    while (version := format_of(connection, path, migrations)) < len(migrations):
        scripts = "\n".join(script.read_text("utf-8") for script in migrations[version:])
        try:
            connection.executescript(f"BEGIN IMMEDIATE;\n{scripts}\nPRAGMA user_version = {len(migrations)}; COMMIT;")
        except sqlite3.OperationalError:
            connection.rollback()
            if format_of(connection, path, migrations) == version:  # otherwise another process was first
                raise


def read_only(path: Path) -> str:
    """Returns the URI that opens the file for reading only."""
    return f"{path.resolve().as_uri()}?mode=ro"


def copy_database(database: Path, copy: Path) -> None:
    """Copies one moment's rows, and nothing that was deleted, also while a server is writing."""
    try:
        with closing(sqlite3.connect(read_only(database), uri=True, timeout=30)) as connection:
            connection.execute("VACUUM INTO ?", (str(copy.absolute()),))
    except sqlite3.Error as error:
        raise Misconfigured(f"{database} cannot be copied: {error}. Check it, and the room for the copy.") from None


def open_for_writing(path: Path, sync: str) -> sqlite3.Connection:
    if sqlite3.sqlite_version_info < (3, 33):
        raise Misconfigured(f"aifu needs SQLite 3.33 or later, and this Python has {sqlite3.sqlite_version}.")
    try:
        version = _format(path)
        connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False, cached_statements=256)
        try:
            _prepare(connection, version, sync)
            connection.create_function("checksum", -1, checksum, deterministic=True)
            migrate(connection, path, MIGRATIONS)
        except BaseException:
            connection.close()
            raise
    except (sqlite3.Error, UnicodeDecodeError) as error:  # SQLite's message may quote damaged text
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
        return format_of(connection, path, MIGRATIONS)


def _prepare(connection: sqlite3.Connection, version: int, sync: str) -> None:
    if version == 0:
        connection.execute("PRAGMA auto_vacuum = INCREMENTAL")  # counts only before anything else
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA synchronous = " + {"full": "FULL", "normal": "NORMAL"}[sync])
    connection.execute("PRAGMA fullfsync = ON")  # without it, macOS leaves what was synced in the drive's cache
    connection.execute("PRAGMA journal_size_limit = 8388608")
    connection.execute("PRAGMA secure_delete = FAST")  # some builds would write every freed page once more
