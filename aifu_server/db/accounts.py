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


class AccountRow(NamedTuple):
    """Holds an account as it is stored."""

    id: str
    name: str
    scopes: frozenset[str]
    workflows: tuple[str, ...] | None
    """Patterns of the workflows that it may use, or None for all."""
    credentials: Credentials


class AccountTable(Protocol):
    """Reads and writes accounts. Every method blocks, works on any thread, and may raise `Misconfigured`."""

    def all(self) -> list[AccountRow]:
        """Returns the accounts, sorted by name."""

    def add(self, row: AccountRow, *, only_first: bool = False) -> bool:
        """Adds the account. Returns False if its name is taken or, with `only_first`, if there is any account."""

    def set_credentials(self, account_id: str, credentials: Credentials) -> None: ...

    def remove(self, account_id: str) -> None:
        """Deletes the account and records its id as removed."""

    def removed_ids(self) -> set[str]: ...

    def revision(self) -> str:
        """Returns a value that differs after every change, and is cheap to read."""
