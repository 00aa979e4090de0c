"""Adds, lists and revokes API keys, which are bearer credentials that can each be limited and withdrawn alone."""

import hashlib
import re
import secrets
import time
from collections.abc import Iterable

from aifu_server.db.accounts import AccountTable, KeyRow
from aifu_server.model.errors import Conflict, Forbidden, NotFound, Refused
from aifu_server.model.names import quote, suggest
from aifu_server.security.caller import Caller, list_scopes, read_scopes
from aifu_server.security.passwords import canonical
from aifu_server.security.rates import Rate
from aifu_server.security.tokens import check_ttl

PREFIX = "aifu_"


def hash_key(key: str) -> bytes:
    """Returns what is stored of a key. A quick hash will do, because a key is too long to guess."""
    return hashlib.sha256(key.encode()).digest()


class Keys:
    """Manages the keys of all accounts, which share one set of names. Every method blocks."""

    def __init__(self, table: AccountTable) -> None:
        self._table = table

    def add(
        self,
        account: Caller,
        name: str,
        *,
        scopes: Iterable[str] | None = None,
        rate: str | None = None,
        ttl: float | None = None,
    ) -> str:
        """Stores a new key and returns it. It cannot be shown again."""
        name = canonical(name)
        if not (re.fullmatch(r"[^\s-].{0,127}(?<!\s)", name) and name.isprintable()):
            raise Refused(f"{quote(name)} cannot name a key. Use 1 to 128 characters, and begin with a letter.")
        granted = account.scopes if scopes is None else read_scopes(scopes)
        if not granted <= account.scopes:
            raise Forbidden(f"A key of {quote(account.name)} can have only {list_scopes(account.scopes)}.")
        key, now = PREFIX + secrets.token_hex(24), time.time()
        limits = (None if rate is None else Rate(rate).text, now, None if ttl is None else now + check_ttl(ttl))
        if not self._table.add_key(KeyRow(secrets.token_hex(16), name, account.id, hash_key(key), granted, *limits)):
            raise Conflict(f"There is a key {quote(name)} already. Choose another name, or revoke that one first.")
        return key

    def revoke(self, name: str) -> None:
        if not (name.isprintable() and self._table.remove_key(canonical(name))):
            raise NotFound(f"There is no key {quote(name)}. {suggest(name, [key.name for key in self.list()])}")

    def list(self) -> list[KeyRow]:
        return self._table.keys()
