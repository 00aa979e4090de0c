"""Keeps the accounts in `accounts.db`."""

import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from aifu_server.db.accounts import AccountTable
from aifu_server.db.queries import QUERIES
from aifu_server.db.sqlite.schema import FILE_NAME, format_of, migrate, migrations_in, read_only
from aifu_server.model.errors import Misconfigured

MIGRATIONS = migrations_in("account_migrations")


class SqliteAccounts(AccountTable):
    """Creates the file in a new home, and refuses a home that has lost it."""

    def __init__(self, folder: Path) -> None:
        self._file = file = folder / "accounts.db"
        if not (file.exists() and file.stat().st_size):
            if _has_work_of_accounts(folder / FILE_NAME):
                raise Misconfigured(
                    f"{file} is missing or empty, but state.db beside it has the work of accounts. "
                    "Restore the file from a backup. To give that work up, move state.db and lock away."
                )
            file.touch(mode=0o600)
        with self._connect(create=True):
            pass

    def _rows(self, query: str, **parameters: Any) -> list[Any]:
        with self._connect() as connection:
            return connection.execute(QUERIES[query], parameters).fetchall()

    def _transaction(self, queries: Sequence[str], parameters: Mapping[str, Any]) -> list[int]:
        with self._connect() as connection:
            connection.execute("PRAGMA secure_delete = ON")
            connection.execute("PRAGMA fullfsync = ON")
            connection.execute("BEGIN IMMEDIATE")
            return [connection.execute(QUERIES[query], parameters).rowcount for query in queries]

    @contextmanager
    def _connect(self, *, create: bool = False) -> Iterator[sqlite3.Connection]:
        """Opens a connection for one use, so that any thread can call, and a file restored from a backup is seen."""
        address = f"{self._file.absolute().as_uri()}?mode=rw"
        try:
            with closing(sqlite3.connect(address, uri=True, isolation_level=None)) as connection, connection:
                if format_of(connection, self._file, MIGRATIONS) or create:
                    migrate(connection, self._file, MIGRATIONS)
                yield connection
        except sqlite3.Error as error:
            raise Misconfigured(f"Cannot use {self._file}: {error}. Check the file, its owner and its disk.") from None


def _has_work_of_accounts(journal: Path) -> bool:
    if not journal.exists():
        return False
    with closing(sqlite3.connect(read_only(journal), uri=True)) as connection:
        for table in ("controllers", "uploads", "sessions", "jobs WHERE gateway = ''"):
            with suppress(sqlite3.Error):  # an older format lacks the table
                if connection.execute(f"SELECT 1 FROM {table} LIMIT 1").fetchone():
                    return True
    return False
