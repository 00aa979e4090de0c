"""Reruns the exchanges that a crash interrupted one at a time, to find the one that kills the server."""

import asyncio
import heapq
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from itertools import count

from aifu_server.concurrency.clock import Clock
from aifu_server.model.errors import Interrupted

MOST_CRASHES = 3

_FIRST_RERUN_SECONDS = 2
"""Most exchanges did not cause the crash, so a slow one holds the lock no longer than this on its first rerun."""


def too_many_crashes() -> Interrupted:
    return Interrupted(
        f"The server went down {MOST_CRASHES} times while this exchange was running, so it is not tried again."
    )


class CrashRetry:
    """Holds the server's one rerun lock, which instances and jobs share."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._waiting: list[tuple[int, int, asyncio.Future[None]]] = []
        self._order = count()
        self._holder: asyncio.Future[None] | None = None

    @asynccontextmanager
    async def lock(self, crashes: int) -> AsyncIterator[Callable[[], None]]:
        """Acquires the lock, which exchanges with fewer crashes get first. Yields a function that releases it early."""
        loop = asyncio.get_running_loop()
        mine = loop.create_future()

        def release() -> None:
            if self._holder is mine:
                self._holder = None
                loop.call_soon(self._wake_next)

        heapq.heappush(self._waiting, (crashes, next(self._order), mine))
        loop.call_soon(self._wake_next)
        timer = None
        try:
            await mine
            if not crashes:
                timer = self._clock.call_later(_FIRST_RERUN_SECONDS, release)
            yield release
        finally:
            if timer:
                timer.cancel()
            release()

    def _wake_next(self) -> None:
        while self._holder is None and self._waiting:
            waiter = heapq.heappop(self._waiting)[2]
            if not waiter.done():
                self._holder = waiter
                waiter.set_result(None)
