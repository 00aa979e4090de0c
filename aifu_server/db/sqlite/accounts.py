"""Keeps the accounts in `accounts.db`."""

import json
import secrets
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from aifu_server.db.accounts import AccountRow, Credentials
from aifu_server.db.sqlite.queries import load_queries
from aifu_server.db.sqlite.schema import FILE_NAME, read_only
from aifu_server.model.errors import Misconfigured

_FORMAT = 1
_QUERIES = load_queries("accounts.sql")


class SqliteAccounts:
    """Implements `AccountTable`. It creates the file in a new home, and refuses a home that has lost it."""

    def __init__(self, folder: Path) -> None:
        self._file = file = folder / "accounts.db"
        if not (file.exists() and file.stat().st_size):
            if _has_work_of_accounts(folder / FILE_NAME):
                raise Misconfigured(
                    f"{file} is missing or empty, but state.db beside it has the work of accounts. "
                    "Restore the file from a backup. To give that work up, move state.db away."
                )
            file.touch(mode=0o600)
        with self._connect() as connection:
            (found,) = connection.execute("PRAGMA user_version").fetchone()
            if found == 0:
                connection.executescript(_QUERIES["create"])
        if found > _FORMAT:
            raise Misconfigured(f"{file} has format {found}, and this aifu reads up to {_FORMAT}. Upgrade aifu.")

    def all(self) -> list[AccountRow]:
        return [
            AccountRow(account_id, name, frozenset(scopes.split(",")), _patterns(workflows), Credentials(*credentials))
            for account_id, name, scopes, workflows, *credentials in self._rows("accounts")
        ]

    def add(self, row: AccountRow, *, only_first: bool = False) -> bool:
        rights = {"scopes": ",".join(sorted(row.scopes)), "workflows": json.dumps(row.workflows)}
        columns = {"id": row.id, "name": row.name, **rights, **row.credentials._asdict()}
        return self._change("add_account", only_first=only_first, **columns)

    def set_credentials(self, account_id: str, credentials: Credentials) -> None:
        self._change("set_credentials", id=account_id, **credentials._asdict())

    def remove(self, account_id: str) -> None:
        self._change("delete_account", "create_removed", "add_removed", id=account_id)

    def removed_ids(self) -> set[str]:
        return {row[0] for row in self._rows("removed")} if self._rows("has_removed") else set()

    def revision(self) -> str:
        return str(self._rows("revision")[0][0])

    def _rows(self, query: str) -> list[Any]:
        with self._connect() as connection:
            return connection.execute(_QUERIES[query]).fetchall()

    def _change(self, *queries: str, **parameters: Any) -> bool:
        """Runs the queries in one transaction. Returns whether they changed a row."""
        with self._connect() as connection:
            connection.execute("PRAGMA secure_delete = ON")
            connection.execute("BEGIN IMMEDIATE")
            for query in queries:
                connection.execute(_QUERIES[query], parameters)
            changed = connection.total_changes > 0
            connection.execute(_QUERIES["set_revision"], {"value": secrets.token_hex(8)})
        return changed

    @contextmanager
    def _connect(self) -> Iterator[sqlite3.Connection]:
        """Opens a connection for one use, so that any thread can call, and a file restored from a backup is seen."""
        address = f"{self._file.absolute().as_uri()}?mode=rw"
        try:
            with closing(sqlite3.connect(address, uri=True, isolation_level=None)) as connection, connection:
                yield connection
        except sqlite3.Error as error:
            raise Misconfigured(f"Cannot use {self._file}: {error}. Check the file, its owner and its disk.") from None


def _patterns(stored: str) -> tuple[str, ...] | None:
    patterns = json.loads(stored)
    return None if patterns is None else tuple(patterns)


def _has_work_of_accounts(journal: Path) -> bool:
    if not journal.exists():
        return False
    with closing(sqlite3.connect(read_only(journal), uri=True)) as connection:
        for table in ("controllers", "uploads", "jobs WHERE gateway = ''"):
            with suppress(sqlite3.Error):  # an older format lacks the table
                if connection.execute(f"SELECT 1 FROM {table} LIMIT 1").fetchone():
                    return True
    return False
