"""Defines how accounts are stored. Commands write them while a server reads them, so they are not in the journal."""

import json
import secrets
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple


class Credentials(NamedTuple):
    """Holds what is stored of a password."""

    password: str
    """Hashed."""
    digest: bytes
    """Digest's secrets, encrypted."""
    stamp: str
    """Random, and new with each password. Tokens carry it."""
    changed: float
    """An OIDC issuer's tokens from before this time are refused."""


class AccountRow(NamedTuple):
    """Holds an account as it is stored."""

    id: str
    name: str
    scopes: frozenset[str]
    workflows: tuple[str, ...] | None
    """Patterns of the workflows that it may use, or None for all."""
    credentials: Credentials


class KeyRow(NamedTuple):
    """Holds an API key as it is stored."""

    stamp: str
    """Random. Tokens that were made with the key carry it."""
    name: str
    account: str
    """The account's id."""
    hash: bytes
    scopes: frozenset[str]
    rate: str | None
    """Such as `60/min`."""
    created: float
    expires: float | None


class AccountTable(ABC):
    """Reads and writes accounts and their keys. Every method blocks, on any thread, and may raise `Misconfigured`."""

    @abstractmethod
    def _rows(self, query: str, **parameters: Any) -> list[Any]: ...

    @abstractmethod
    def _transaction(self, queries: Sequence[str], parameters: Mapping[str, Any]) -> list[int]:
        """Runs the queries with no other change in between, and returns how many rows each has changed."""

    def all(self) -> list[AccountRow]:
        """Returns the accounts, sorted by name."""
        return [
            AccountRow(account_id, name, frozenset(scopes.split(",")), _patterns(workflows), Credentials(*credentials))
            for account_id, name, scopes, workflows, *credentials in self._rows("accounts")
        ]

    def add(self, row: AccountRow, *, only_first: bool = False) -> bool:
        """Adds the account. Returns False if its name is taken or, with `only_first`, if there is any account."""
        rights = {"scopes": ",".join(sorted(row.scopes)), "workflows": json.dumps(row.workflows)}
        columns = {"id": row.id, "name": row.name, **rights, **row.credentials._asdict()}
        return self._change("add_account", only_first=only_first, **columns)

    def set_credentials(self, account_id: str, credentials: Credentials) -> None:
        self._change("set_credentials", id=account_id, **credentials._asdict())

    def remove(self, account_id: str) -> None:
        """Deletes the account and its keys, and records its id and name as removed."""
        self._change("add_removed", "delete_keys_of_account", "delete_account", id=account_id)

    def removed_ids(self) -> set[str]:
        return {row[0] for row in self._rows("removed")}

    def was_removed(self, name: str) -> bool:
        """Tells whether an account of this name has ever been removed."""
        return bool(self._rows("was_removed", name=name))

    def keys(self) -> list[KeyRow]:
        """Returns the keys of all accounts, sorted by name."""
        return [
            KeyRow(stamp, name, account, hashed, frozenset(scopes.split(",")), *limits)
            for stamp, name, account, hashed, scopes, *limits in self._rows("keys")
        ]

    def add_key(self, row: KeyRow) -> bool:
        """Adds the key. Returns False if its name is taken or its account is gone."""
        return self._change("add_key", **row._asdict() | {"scopes": ",".join(sorted(row.scopes))})

    def remove_key(self, name: str) -> bool:
        """Deletes the key. Returns False if there is none of this name."""
        return self._change("delete_key", name=name)

    def revision(self) -> str:
        """Returns a value that differs after every change, and is cheap to read."""
        return str(self._rows("accounts_revision")[0][0])

    def _change(self, *queries: str, **parameters: Any) -> bool:
        """Runs the queries in one transaction. Returns whether they changed a row."""
        return any(
            self._transaction([*queries, "set_accounts_revision"], parameters | {"value": secrets.token_hex(8)})[:-1]
        )


def _patterns(stored: str) -> tuple[str, ...] | None:
    patterns = json.loads(stored)
    return None if patterns is None else tuple(patterns)
