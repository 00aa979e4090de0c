"""Counts what each owner has on disk."""

from aifu_server.engine.instances.quota import Meter


class StoredBytes(dict[str, Meter]):
    """Gives each owner's meter for `[limits] stored_bytes`, which its instances and jobs share."""

    def __init__(self, limit: int) -> None:
        self._limit = limit

    def __missing__(self, owner: str) -> Meter:
        return self.setdefault(owner, Meter(self._limit))
