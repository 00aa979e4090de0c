"""Lets a change read, decide and commit with no other change of the same thing in between."""

import asyncio
from collections.abc import Coroutine, Hashable
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from aifu_server.engine.calls.runtime import Runtime
from aifu_server.engine.instances.instance import shutting_down

T = TypeVar("T")


class Locks:
    """A lock exists only while somebody holds it or waits for it."""

    def __init__(self) -> None:
        self._locks: WeakValueDictionary[Hashable, asyncio.Lock] = WeakValueDictionary()

    def __getitem__(self, key: Hashable) -> asyncio.Lock:
        return self._locks.setdefault(key, asyncio.Lock())


async def seen_through(runtime: Runtime, change: Coroutine[Any, Any, T]) -> T:
    """Runs to its end even if the caller leaves, which would otherwise free the lock with the commit under way."""
    task = runtime.spawn(change)
    await asyncio.wait([task])
    if task.cancelled():
        raise shutting_down()
    return task.result()
