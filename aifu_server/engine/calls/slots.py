"""Limits how many calls of a module run at once."""

import asyncio
from collections import deque

from aifu_server.concurrency.threads import Mailbox


class Slots:
    """A semaphore whose permits are numbered, one for each replica.

    Any thread may call `try_acquire` and `release`; the rest is for the loop. `wanted` asks for one particular slot.
    """

    def __init__(self, count: int, mailbox: Mailbox) -> None:
        self._free = deque(range(count))
        self._waiters: dict[asyncio.Future[int], int | None] = {}
        self._disabled: frozenset[int] = frozenset()
        self._mailbox = mailbox

    @property
    def waiting(self) -> int:
        return len(self._waiters)

    def try_acquire(self, wanted: int | None = None) -> int | None:
        """Returns a slot if one is free and nobody is waiting, and otherwise None."""
        if self._waiters:
            return None
        try:
            return self._free.popleft() if wanted is None and not self._disabled else self._pick(wanted)
        except IndexError:
            return None

    async def acquire(self, wanted: int | None = None) -> int:
        """Waits for a slot, behind those who asked earlier. A caller that is cancelled holds none."""
        waiter: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        self._waiters[waiter] = wanted
        self._hand_out()
        try:
            return await waiter
        except asyncio.CancelledError:
            if not waiter.cancelled() and waiter.done():
                self.release(waiter.result())
            raise
        finally:
            self._waiters.pop(waiter, None)

    def release(self, slot: int) -> None:
        self._free.append(slot)
        if self._waiters:
            self._mailbox.post(self._hand_out)

    def disable(self, slots: frozenset[int]) -> None:
        """Hands out all slots but these from now on. Whoever wants one of these gets another."""
        self._disabled = slots
        self._hand_out()

    def _pick(self, wanted: int | None) -> int | None:
        try:
            if self._disabled and (wanted is None or wanted in self._disabled):
                wanted = next(slot for slot in self._free if slot not in self._disabled)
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
