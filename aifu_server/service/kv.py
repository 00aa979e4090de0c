"""A small durable store of JSON values, for what outlives a job or belongs to none."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

from aifu_server.concurrency.locks import Locks
from aifu_server.db import entries
from aifu_server.db.database import Database
from aifu_server.db.sqlite.statements import Statement
from aifu_server.engine.calls.runtime import Runtime


class KeyValueStore:
    """One space of keys. None stands for no value, and `expires` is a Unix time."""

    def __init__(self, runtime: Runtime, database: Database, space: str) -> None:
        self._runtime = runtime
        self._database = database
        self._space = space
        self._locks = Locks()

    async def get(self, key: str) -> Any:
        return await entries.value(self._database, self._space, key)

    async def items(self, prefix: str = "") -> dict[str, Any]:
        return await entries.starting_with(self._database, self._space, prefix)

    async def update(self, key: str, change: Callable[[Any], Any], expires: float | None = None) -> Any:
        """Compares and sets in one step. Returns `change(value)` once it is on disk. If that raises, it stays."""

        async def exclusively() -> Any:
            async with self._locks[key]:
                old = await self.get(key)
                new = change(deepcopy(old))
                if new != old or expires is not None:
                    await self._database.commit(self._space, [self.putting(key, new, expires)])
                return new

        return await self._runtime.tasks.shield(exclusively())

    def putting(self, key: str, value: Any, expires: float | None = None) -> Statement:
        """For `Hooks.alongside`."""
        return entries.put(self._space, key, value, expires)

    def counting(self, key: str) -> Statement:
        """For `Hooks.alongside`: adds 1."""
        return entries.increment(self._space, key)
