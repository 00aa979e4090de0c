"""Counts what each owner has, for its limits."""

from collections import Counter, defaultdict

from aifu_server.engine.instances.quota import Meter
from aifu_server.model.errors import Busy


class StoredBytes(dict[str, Meter]):
    """Gives each owner's meter for `[limits] stored_bytes`, which counts all that it has on disk."""

    def __init__(self, limit: int) -> None:
        self.version_sizes: dict[str, int] = {}
        """The size of each workflow version that is in use."""
        self._limit = limit
        self._uses: defaultdict[str, Counter[str]] = defaultdict(Counter)

    def count_version(self, owner: str, version: str, step: int) -> None:
        """Counts the instances and jobs that use a version. Each owner who has any is charged for it once."""
        uses = self._uses[version]
        before, uses[owner] = uses[owner], uses[owner] + step
        self[owner].used += (bool(uses[owner]) - bool(before)) * self.version_sizes.get(version, 0)
        if not uses[owner]:
            del uses[owner]
        if not uses:
            del self._uses[version]
            self.version_sizes.pop(version, None)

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
