"""Reruns, one at a time, the exchanges that a crash interrupted, so that one that kills the server is found out."""

import asyncio
import heapq
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from itertools import count

from aifu_server.model.errors import Interrupted

MOST_ATTEMPTS = 3

_FIRST_TURN_SECONDS = 2
"""Most exchanges are innocent, so on its first rerun a slow one holds the others up for no longer than this."""


def given_up() -> Interrupted:
    return Interrupted(
        f"The server went down {MOST_ATTEMPTS} times while this exchange was running, so it is not tried again."
    )


class CrashRetry:
    def __init__(self) -> None:
        self._waiting: list[tuple[int, int, asyncio.Future[None]]] = []
        self._order = count()
        self._holder: asyncio.Future[None] | None = None

    @asynccontextmanager
    async def turn(self, attempts: int) -> AsyncIterator[Callable[[], None]]:
        """The least suspect goes first. Yields a way to give the turn up early, when waiting for a client."""
        loop = asyncio.get_running_loop()
        mine = loop.create_future()

        def give_up() -> None:
            if self._holder is mine:
                self._holder = None
                loop.call_soon(self._pass_on)

        heapq.heappush(self._waiting, (attempts, next(self._order), mine))
        loop.call_soon(self._pass_on)
        lapse = None
        try:
            await mine
            if not attempts:
                lapse = loop.call_later(_FIRST_TURN_SECONDS, give_up)
            yield give_up
        finally:
            if lapse:
                lapse.cancel()
            give_up()

    def _pass_on(self) -> None:
        while self._holder is None and self._waiting:
            waiter = heapq.heappop(self._waiting)[2]
            if not waiter.done():
                self._holder = waiter
                waiter.set_result(None)
