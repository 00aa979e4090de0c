"""Stores small JSON values that outlive a job, or belong to none."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

from aifu_server.concurrency.locks import Locks
from aifu_server.concurrency.tasks import Tasks
from aifu_server.db.entries import EntryTable
from aifu_server.model.entries import Put


class KeyValueStore:
    """Reads and updates one namespace of keys. None stands for no value, and `expires` is a Unix time."""

    def __init__(self, tasks: Tasks, table: EntryTable, namespace: str) -> None:
        self._tasks = tasks
        self._table = table
        self._namespace = namespace
        self._locks = Locks()

    async def get(self, key: str) -> Any:
        return await self._table.get(self._namespace, key)

    async def items(self, prefix: str = "") -> dict[str, Any]:
        return await self._table.with_prefix(self._namespace, prefix)

    async def update(self, key: str, change: Callable[[Any], Any], expires: float | None = None) -> Any:
        """Replaces a value with `change(value)` atomically, and returns that. If `change` raises, the value stays."""

        async def update() -> Any:
            async with self._locks[key]:
                old = await self.get(key)
                new = change(deepcopy(old))
                if new != old or expires is not None:
                    await self._table.change(Put(self._namespace, key, new, expires))
                return new

        return await self._tasks.shield(update())
