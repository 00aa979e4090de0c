"""Stores small JSON values by namespace and key."""

import time
from typing import Any

import orjson

from aifu_server.db.backend import Backend, Statement, Write
from aifu_server.model.entries import EntryChange, Increment
from aifu_server.model.errors import Damaged


def change_entry(change: EntryChange) -> Statement:
    if isinstance(change, Increment):
        return "increment_entry", change._asdict()
    if change.value is None:
        return "delete_entry", change._asdict()
    return "save_entry", change._asdict() | {"value": orjson.dumps(change.value).decode()}


def _value(namespace: str, key: str, stored: str) -> Any:
    try:
        return orjson.loads(stored)
    except ValueError:
        raise Damaged(f"The entry {key!r} of {namespace!r} is damaged on the server's disk: it is not JSON.") from None


class EntryTable:
    """Reads and writes the key-value store. An entry that has expired is not found."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    async def get(self, namespace: str, key: str) -> Any:
        rows = await self._backend.rows("find_entry", namespace=namespace, key=key, now=time.time())
        return _value(namespace, key, rows[0][0]) if rows else None

    async def with_prefix(self, namespace: str, prefix: str) -> dict[str, Any]:
        rows = await self._backend.rows(
            "entries_with_prefix", namespace=namespace, prefix=prefix, end=prefix + "\U0010ffff", now=time.time()
        )
        return {key: _value(namespace, key, value) for key, value in rows}

    async def change(self, change: EntryChange) -> None:
        await self._backend.commit(change.namespace, change_entry(change))

    def queue(self, change: EntryChange) -> None:
        """Queues a change whose outcome nobody waits for."""
        self._backend.submit(Write(change.namespace, [change_entry(change)]))
