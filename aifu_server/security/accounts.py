"""The accounts file, which commands write while a server reads it. Every call blocks."""

import contextlib
import json
import re
import secrets
import sqlite3
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from aifu_server.model.errors import Conflict, Misconfigured, NotFound, Refused
from aifu_server.model.names import quote, suggest
from aifu_server.security.caller import CONTROL, DATA, PUBLISH, SCOPES, Caller, list_scopes, read_scopes
from aifu_server.security.files import secret_key
from aifu_server.security.passwords import canonical, hash_password, seal_digest_secrets

DEFAULT_SCOPES = (CONTROL, DATA, PUBLISH)

_FORMAT = 1
_SCHEMA = (
    """CREATE TABLE accounts (
        id TEXT PRIMARY KEY,
        name TEXT NOT NULL UNIQUE,
        scopes TEXT NOT NULL,
        workflows TEXT NOT NULL,  -- JSON: a list of patterns, or null for all
        password TEXT NOT NULL,
        digest BLOB NOT NULL,
        stamp TEXT NOT NULL,
        changed REAL NOT NULL
    )""",
    "CREATE TABLE revision (value TEXT NOT NULL)",
    "INSERT INTO revision VALUES ('')",
    f"PRAGMA user_version = {_FORMAT}",
)
# Basic ends a name at a colon, and clients disagree on how Digest escapes quotes.
_NAME = re.compile(r'[^\s:"\\]{1,128}')
_LONGEST_PASSWORD = 1024


@dataclass(frozen=True)
class Account:
    id: str
    name: str
    scopes: frozenset[str]
    workflows: tuple[str, ...] | None
    password: str = field(repr=False)  # hashed
    digest: bytes = field(repr=False)  # encrypted
    stamp: str = field(repr=False)  # random, new with each password; tokens carry it
    changed: float  # when the password was set

    @cached_property
    def caller(self) -> Caller:
        return Caller(self.id, self.name, self.scopes, self.workflows, stamp=self.stamp)


class Accounts:
    def __init__(self, data_folder: Path) -> None:
        self._folder = data_folder
        self.file = data_folder / "accounts.db"
        if not (self.file.exists() and self.file.stat().st_size):
            if _journal_has_accounts(data_folder / "state.db"):
                raise Misconfigured(
                    f"{self.file} is missing or empty, but state.db beside it has the work of accounts. "
                    "Restore the file from a backup. To give that work up, move state.db away."
                )
            self.file.touch(mode=0o600)
        with self._open() as database:
            found = _format(database)
            if found == 0:
                database.execute("BEGIN IMMEDIATE")
                if _format(database) == 0:  # unless another process was quicker
                    for statement in _SCHEMA:
                        database.execute(statement)
        if found > _FORMAT:
            raise Misconfigured(f"{self.file} has format {found}, and this aifu reads up to {_FORMAT}. Upgrade aifu.")

    @cached_property
    def token_key(self) -> bytes:
        return secret_key(self._folder / "token.key")

    @cached_property
    def digest_key(self) -> bytes:
        return secret_key(self._folder / "digest.key")

    def add(
        self, name: str, password: str, scopes: Iterable[str] = DEFAULT_SCOPES, workflows: Iterable[str] | None = None
    ) -> Account:
        row = self._new_row(name, password, scopes, workflows)
        with self._change() as database:
            added = database.execute("INSERT OR IGNORE INTO accounts VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row).rowcount
        if not added:
            raise Conflict(f"The account {quote(name)} exists already. `aifu user passwd` changes its password.")
        return self.get(name)

    def ensure_admin(self) -> str | None:
        """Creates `admin` if there is no account yet, and returns its password."""
        if self.ids():
            return None
        password = secrets.token_hex(12)
        row = self._new_row("admin", password, SCOPES, None)
        with self._change() as database:
            statement = "INSERT INTO accounts SELECT ?, ?, ?, ?, ?, ?, ?, ? WHERE NOT EXISTS (SELECT 1 FROM accounts)"
            return password if database.execute(statement, row).rowcount else None

    def set_password(self, name: str, password: str) -> None:
        account = self.get(name)
        values = (*self._credentials(account.name, password), account.id)
        with self._change() as database:
            database.execute(
                "UPDATE accounts SET password = ?, digest = ?, stamp = ?, changed = ? WHERE id = ?", values
            )

    def remove(self, name: str) -> None:
        account = self.get(name)
        with self._change() as database:
            database.execute("DELETE FROM accounts WHERE id = ?", (account.id,))
            database.execute("CREATE TABLE IF NOT EXISTS removed (id TEXT PRIMARY KEY)")
            database.execute("INSERT OR IGNORE INTO removed VALUES (?)", (account.id,))

    def removed_ids(self) -> set[str]:
        with self._open() as database:
            if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'removed'").fetchone():
                return set()
            return {row[0] for row in database.execute("SELECT id FROM removed")}

    def get(self, name: str) -> Account:
        by_name = {account.name: account for account in self.list()}
        if canonical(name) not in by_name:
            raise NotFound(f"There is no account {quote(name)}. {suggest(name, by_name)}")
        return by_name[canonical(name)]

    def list(self) -> list[Account]:
        with self._open() as database:
            rows = database.execute("SELECT * FROM accounts ORDER BY name").fetchall()
        return [
            Account(identifier, name, frozenset(scopes.split(",")), _patterns(json.loads(workflows)), *credentials)
            for identifier, name, scopes, workflows, *credentials in rows
        ]

    def ids(self) -> set[str]:
        return {account.id for account in self.list()}

    def revision(self) -> str:
        """Differs after every change, and is cheap to ask for."""
        with self._open() as database:
            return str(database.execute("SELECT value FROM revision").fetchone()[0])

    def _new_row(
        self, name: str, password: str, scopes: Iterable[str], workflows: Iterable[str] | None
    ) -> tuple[object, ...]:
        name = canonical(name)
        if not (_NAME.fullmatch(name) and name.isprintable()):
            raise Refused(
                f"{quote(name)} cannot name an account. Use 1 to 128 characters, "
                "without spaces, colons, double quotes or backslashes."
            )
        rights = list_scopes(read_scopes(scopes)), json.dumps(_patterns(workflows))
        return secrets.token_hex(16), name, *rights, *self._credentials(name, password)

    def _credentials(self, name: str, password: str) -> tuple[str, bytes, str, float]:
        if not 0 < len(password) <= _LONGEST_PASSWORD or re.search("[\0-\x1f\ud800-\udfff]", password):
            raise Refused(f"A password is one line of 1 to {_LONGEST_PASSWORD} characters, with no control characters.")
        sealed = seal_digest_secrets(self.digest_key, name, password)
        return hash_password(password), sealed, secrets.token_hex(8), time.time()

    @contextlib.contextmanager
    def _change(self) -> Iterator[sqlite3.Connection]:
        with self._open() as database:
            database.execute("PRAGMA secure_delete = ON")
            database.execute("BEGIN IMMEDIATE")
            yield database
            database.execute("UPDATE revision SET value = ?", (secrets.token_hex(8),))

    @contextlib.contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        """A connection for each use serves any thread, and sees a file that was restored from a backup."""
        address = f"{self.file.absolute().as_uri()}?mode=rw"
        try:
            with contextlib.closing(sqlite3.connect(address, uri=True, isolation_level=None)) as database, database:
                yield database
        except sqlite3.Error as error:
            raise Misconfigured(f"Cannot use {self.file}: {error}. Check the file, its owner and its disk.") from None


def _journal_has_accounts(file: Path) -> bool:
    if not file.exists():
        return False
    with contextlib.closing(sqlite3.connect(f"{file.absolute().as_uri()}?mode=ro", uri=True)) as journal:
        for table in ("controllers", "uploads", "jobs WHERE gateway = ''"):
            with contextlib.suppress(sqlite3.Error):
                if journal.execute(f"SELECT 1 FROM {table} LIMIT 1").fetchone():
                    return True
    return False


def _format(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def _patterns(workflows: Iterable[str] | None) -> tuple[str, ...] | None:
    return None if workflows is None else tuple(workflows)
