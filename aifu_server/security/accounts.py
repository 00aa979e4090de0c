"""Adds, changes and lists accounts, and checks their names and passwords."""

import re
import secrets
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from aifu_server.db.accounts import AccountRow, AccountTable, Credentials
from aifu_server.db.sqlite.accounts import SqliteAccounts
from aifu_server.model.errors import Conflict, Misconfigured, NotFound, Refused
from aifu_server.model.names import quote, suggest
from aifu_server.security.caller import CONTROL, DATA, PUBLISH, SCOPES, Caller, read_scopes
from aifu_server.security.files import secret_key
from aifu_server.security.keys import Keys
from aifu_server.security.passwords import canonical, hash_password, seal_digest_secrets
from aifu_server.settings import StateSettings

DEFAULT_SCOPES = (CONTROL, DATA, PUBLISH)

# Clients disagree on how Digest escapes quotes. OpenID Connect's subjects have up to 255 characters.
_NAME = re.compile(r'[^\s"\\]{1,255}')
_BACKDATED_SECONDS = 330  # Entra ID dates each token five minutes back, and its clock may differ from ours
_LONGEST_PASSWORD = 1024
_SHORTEST_SECRET = 32


@dataclass(frozen=True)
class Account:
    """Holds an account's rights, and the fields of its `Credentials`."""

    id: str
    name: str
    scopes: frozenset[str]
    workflows: tuple[str, ...] | None
    password: str = field(repr=False)
    digest: bytes = field(repr=False)
    stamp: str = field(repr=False)
    changed: float

    @cached_property
    def caller(self) -> Caller:
        return Caller(self.id, self.name, self.scopes, self.workflows, stamp=self.stamp)


def postgres_url(url: str) -> str:
    """Returns the URL, or raises `Misconfigured` without quoting it, since it may hold a password."""
    if not url.startswith(("postgresql://", "postgres://")):
        raise Misconfigured("`[state] url` must look like postgresql://USER:PASSWORD@HOST/DATABASE.")
    return url


def shared_secret(state: StateSettings) -> str:
    if len(state.secret or "") < _SHORTEST_SECRET:
        raise Misconfigured(
            f"PostgreSQL needs `[state] secret`, of {_SHORTEST_SECRET} characters or more and the same on every "
            "server. `openssl rand -hex 32` makes one."
        )
    return state.secret or ""


class Accounts:
    """Manages the accounts of one home. Every method blocks."""

    def __init__(self, data_folder: Path, state: StateSettings | None = None) -> None:
        self._table: AccountTable
        self._secret_key: Callable[[str], bytes]
        if state and state.url is not None:
            from aifu_server.db.postgres.accounts import PostgresAccounts

            self._table = shared = PostgresAccounts(postgres_url(state.url), shared_secret(state))
            self._secret_key = shared.secret_key
            _ = self.token_key  # so that nothing is changed under a wrong secret
        else:
            self._table = SqliteAccounts(data_folder)
            self._secret_key = lambda name: secret_key(data_folder / name)
        self.keys = Keys(self._table)

    @cached_property
    def token_key(self) -> bytes:
        return self._secret_key("token.key")

    @cached_property
    def digest_key(self) -> bytes:
        return self._secret_key("digest.key")

    def add(
        self, name: str, password: str, scopes: Iterable[str] = DEFAULT_SCOPES, workflows: Iterable[str] | None = None
    ) -> Account:
        if not self._table.add(self._new_row(name, password, scopes, workflows)):
            raise Conflict(f"The account {quote(name)} exists already. `aifu user passwd` changes its password.")
        return self.get(name)

    def ensure_admin(self) -> str | None:
        """Creates `admin` if there is no account yet, and returns its password."""
        if self.list():
            return None
        password = secrets.token_hex(12)
        return password if self._table.add(self._new_row("admin", password, SCOPES, None), only_first=True) else None

    def set_password(self, name: str, password: str) -> None:
        account = self.get(name)
        self._table.set_credentials(account.id, self._credentials(account.name, password))

    def remove(self, name: str) -> None:
        self._table.remove(self.get(name).id)

    def removed_ids(self) -> set[str]:
        """Returns the accounts that were removed on purpose. Only their work may be deleted."""
        return self._table.removed_ids()

    def get(self, name: str) -> Account:
        by_name = {account.name: account for account in self.list()}
        if canonical(name) not in by_name:
            raise NotFound(f"There is no account {quote(name)}. {suggest(name, by_name)}")
        return by_name[canonical(name)]

    def list(self) -> list[Account]:
        return [Account(row.id, row.name, row.scopes, row.workflows, *row.credentials) for row in self._table.all()]

    def revision(self) -> str:
        """Returns a value that differs after every change, and is cheap to read."""
        return self._table.revision()

    def _new_row(self, name: str, password: str, scopes: Iterable[str], workflows: Iterable[str] | None) -> AccountRow:
        name = canonical(name)
        if not (_NAME.fullmatch(name) and name.isprintable()):
            raise Refused(
                f"{quote(name)} cannot name an account. Use 1 to 255 characters, "
                "without spaces, double quotes or backslashes."
            )
        patterns = None if workflows is None else tuple(workflows)
        credentials = self._credentials(name, password)
        if not self._table.was_removed(name):  # a removal, like a new password, must end the older tokens for good
            credentials = credentials._replace(changed=credentials.changed - _BACKDATED_SECONDS)
        return AccountRow(secrets.token_hex(16), name, read_scopes(scopes), patterns, credentials)

    def _credentials(self, name: str, password: str) -> Credentials:
        if not 0 < len(password) <= _LONGEST_PASSWORD or re.search("[\0-\x1f\ud800-\udfff]", password):
            raise Refused(f"A password is one line of 1 to {_LONGEST_PASSWORD} characters, with no control characters.")
        sealed = seal_digest_secrets(self.digest_key, name, password)
        return Credentials(hash_password(password), sealed, secrets.token_hex(8), time.time())
