"""Defines how accounts are stored. Commands write them while a server reads them, so they are not in the journal."""

from typing import NamedTuple, Protocol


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


class AccountTable(Protocol):
    """Reads and writes accounts and their keys. Every method blocks, on any thread, and may raise `Misconfigured`."""

    def all(self) -> list[AccountRow]:
        """Returns the accounts, sorted by name."""

    def add(self, row: AccountRow, *, only_first: bool = False) -> bool:
        """Adds the account. Returns False if its name is taken or, with `only_first`, if there is any account."""

    def set_credentials(self, account_id: str, credentials: Credentials) -> None: ...

    def remove(self, account_id: str) -> None:
        """Deletes the account and its keys, and records its id and name as removed."""

    def removed_ids(self) -> set[str]: ...

    def was_removed(self, name: str) -> bool:
        """Tells whether an account of this name has ever been removed."""

    def keys(self) -> list[KeyRow]:
        """Returns the keys of all accounts, sorted by name."""

    def add_key(self, row: KeyRow) -> bool:
        """Adds the key. Returns False if its name is taken or its account is gone."""

    def remove_key(self, name: str) -> bool:
        """Deletes the key. Returns False if there is none of this name."""

    def revision(self) -> str:
        """Returns a value that differs after every change, and is cheap to read."""
