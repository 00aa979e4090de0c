"""Keeps the accounts in `accounts.db`."""

import json
import secrets
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from aifu_server.db.accounts import AccountRow, Credentials, KeyRow
from aifu_server.db.sqlite.queries import load_queries
from aifu_server.db.sqlite.schema import FILE_NAME, format_of, migrate, migrations_in, read_only
from aifu_server.model.errors import Misconfigured

MIGRATIONS = migrations_in("account_migrations")
_QUERIES = load_queries("accounts.sql")


class SqliteAccounts:
    """Implements `AccountTable`. It creates the file in a new home, and refuses a home that has lost it."""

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
        self._change("add_removed", "delete_keys_of_account", "delete_account", id=account_id)

    def removed_ids(self) -> set[str]:
        return {row[0] for row in self._rows("removed")}

    def was_removed(self, name: str) -> bool:
        return bool(self._rows("was_removed", name=name))

    def keys(self) -> list[KeyRow]:
        return [
            KeyRow(stamp, name, account, hashed, frozenset(scopes.split(",")), *limits)
            for stamp, name, account, hashed, scopes, *limits in self._rows("keys")
        ]

    def add_key(self, row: KeyRow) -> bool:
        return self._change("add_key", **row._asdict() | {"scopes": ",".join(sorted(row.scopes))})

    def remove_key(self, name: str) -> bool:
        return self._change("delete_key", name=name)

    def revision(self) -> str:
        return str(self._rows("revision")[0][0])

    def _rows(self, query: str, **parameters: Any) -> list[Any]:
        with self._connect() as connection:
            return connection.execute(_QUERIES[query], parameters).fetchall()

    def _change(self, *queries: str, **parameters: Any) -> bool:
        """Runs the queries in one transaction. Returns whether they changed a row."""
        with self._connect() as connection:
            connection.execute("PRAGMA secure_delete = ON")
            connection.execute("PRAGMA fullfsync = ON")
            connection.execute("BEGIN IMMEDIATE")
            changed = sum(connection.execute(_QUERIES[query], parameters).rowcount for query in queries) > 0
            connection.execute(_QUERIES["set_revision"], {"value": secrets.token_hex(8)})
        return changed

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


def _patterns(stored: str) -> tuple[str, ...] | None:
    patterns = json.loads(stored)
    return None if patterns is None else tuple(patterns)


def _has_work_of_accounts(journal: Path) -> bool:
    if not journal.exists():
        return False
    with closing(sqlite3.connect(read_only(journal), uri=True)) as connection:
        for table in ("controllers", "uploads", "sessions", "jobs WHERE gateway = ''"):
            with suppress(sqlite3.Error):  # an older format lacks the table
                if connection.execute(f"SELECT 1 FROM {table} LIMIT 1").fetchone():
                    return True
    return False
