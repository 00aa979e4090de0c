"""Limits how many calls of a module run at once, and shares its replicas among accounts."""

import asyncio
from collections import Counter, deque
from typing import NamedTuple

from aifu_server.concurrency.threads import Mailbox
from aifu_server.concurrency.turns import FairQueue


class _Waiter(NamedTuple):
    slot: "asyncio.Future[int]"
    wanted: int | None


class Slots:
    """A semaphore whose permits are numbered, one for each replica.

    A free slot goes to the waiting account that was the last holder of the fewest slots, and among equals in turn.
    Any thread may call `try_acquire` and `release`; the rest is for the loop. `wanted` asks for one particular slot.
    """

    def __init__(self, count: int, mailbox: Mailbox) -> None:
        self._free = deque(range(count))
        self._holders: dict[int, str] = {}
        self._queue: FairQueue[_Waiter] = FairQueue()
        self._waiters = self._queue.by_owner
        self._disabled: frozenset[int] = frozenset()
        self._mailbox = mailbox

    @property
    def waiting(self) -> int:
        return len(self._queue)

    def try_acquire(self, wanted: int | None = None, account: str = "") -> int | None:
        """Returns a slot if one is free and nobody is waiting, and otherwise None."""
        if self._waiters:
            return None
        try:
            slot = self._free.popleft() if wanted is None and not self._disabled else self._pick(wanted)
        except IndexError:
            return None
        if slot is not None:
            self._holders[slot] = account
        return slot

    async def acquire(self, wanted: int | None = None, account: str = "") -> int:
        """Waits for a slot, behind the account's earlier calls. A caller that is cancelled holds none."""
        waiter = _Waiter(asyncio.get_running_loop().create_future(), wanted)
        self._queue.add(account, waiter)
        self._hand_out()
        try:
            return await waiter.slot
        except asyncio.CancelledError:
            self._queue.discard(account, waiter)
            if not waiter.slot.cancelled() and waiter.slot.done():
                self.release(waiter.slot.result())
            raise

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
                wanted = next(slot for slot in list(self._free) if slot not in self._disabled)
            if wanted is None:
                return self._free.popleft()
            self._free.remove(wanted)
        except (IndexError, ValueError, StopIteration):
            return None
        return wanted

    def _hand_out(self) -> None:
        while self._free and self._waiters and self._serve_one():
            pass

    def _serve_one(self) -> bool:
        accounts = list(self._waiters)
        if len(accounts) > 1:
            accounts.sort(key=Counter(self._holders.copy().values()).__getitem__)
        for account in accounts:
            for waiter in self._waiters[account]:
                if not waiter.slot.done() and (slot := self._pick(waiter.wanted)) is not None:
                    self._holders[slot] = account
                    waiter.slot.set_result(slot)
                    self._queue.discard(account, waiter)
                    self._queue.send_to_back(account)
                    return True
        return False
