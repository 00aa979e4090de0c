"""The two ways in which the engine waits: for a change, and for a free seat."""

import asyncio
from collections import deque

from aifu_server.concurrency.threads import Mailbox


class Slots:
    """One numbered seat for each call of a module that may run at once. `take` and `give` work from any thread."""

    def __init__(self, count: int, mailbox: Mailbox) -> None:
        self._free = deque(range(count))
        self._waiters: dict[asyncio.Future[int], int | None] = {}
        self._closed: frozenset[int] = frozenset()
        self._mailbox = mailbox

    @property
    def waiting(self) -> int:
        return len(self._waiters)

    def take(self, wanted: int | None = None) -> int | None:
        """A seat, if one is free and nobody is waiting."""
        return None if self._waiters else self._pick(wanted)

    async def wait(self, wanted: int | None = None) -> int:
        """First come, first served. Cancelling takes nothing."""
        waiter: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        self._waiters[waiter] = wanted
        self._hand_out()
        try:
            return await waiter
        except asyncio.CancelledError:
            if not waiter.cancelled() and waiter.done():
                self.give(waiter.result())
            raise
        finally:
            self._waiters.pop(waiter, None)

    def give(self, slot: int) -> None:
        self._free.append(slot)
        if self._waiters:
            self._mailbox.post(self._hand_out)

    def close(self, slots: frozenset[int]) -> None:
        """From now on just these seats go to nobody, and whoever wants one of them gets another. On the loop only."""
        self._closed = slots
        self._hand_out()

    def _pick(self, wanted: int | None) -> int | None:
        try:
            if self._closed and (wanted is None or wanted in self._closed):
                wanted = next(slot for slot in self._free if slot not in self._closed)
            if wanted is None:
                return self._free.popleft()
            self._free.remove(wanted)
        except (IndexError, ValueError, StopIteration):
            return None
        return wanted

    def _hand_out(self) -> None:
        served = []
        for waiter, wanted in self._waiters.items():
            if not self._free:
                break
            if not waiter.done() and (slot := self._pick(wanted)) is not None:
                waiter.set_result(slot)
                served.append(waiter)
        for waiter in served:
            del self._waiters[waiter]
