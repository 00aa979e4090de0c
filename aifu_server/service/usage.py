"""Counts what each owner has, for its limits."""

from collections import Counter

from aifu_server.engine.instances.quota import Meter
from aifu_server.model.errors import Busy


class StoredBytes(dict[str, Meter]):
    """Gives each owner's meter for `[limits] stored_bytes`, which its instances and jobs share."""

    def __init__(self, limit: int) -> None:
        self._limit = limit

    def __missing__(self, owner: str) -> Meter:
        return self.setdefault(owner, Meter(self._limit))


class InstanceCounts(Counter[str]):
    """Counts each account's live instances and its sessions, for `[limits] instances`."""

    def __init__(self, limit: int) -> None:
        self._limit = limit

    def check(self, account: str) -> None:
        """Raises `Busy` if the account may not have one more."""
        if self[account] >= self._limit:
            raise Busy(f"This account is at [limits] instances ({self._limit}). Stop one, or delete a session, first.")
