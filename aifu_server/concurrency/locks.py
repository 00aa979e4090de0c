"""Lets a change read, decide and commit with no other change of the same thing in between."""

import asyncio
from collections.abc import Hashable
from weakref import WeakValueDictionary


class Locks:
    """Gives one lock for each key. A lock exists only while somebody holds it or waits for it."""

    def __init__(self) -> None:
        self._locks: WeakValueDictionary[Hashable, asyncio.Lock] = WeakValueDictionary()

    def __getitem__(self, key: Hashable) -> asyncio.Lock:
        return self._locks.setdefault(key, asyncio.Lock())


class OverlapLock:
    """Lets holders in together unless their sets of bits overlap. Those that overlap go in the order of asking."""

    def __init__(self) -> None:
        self._tickets: dict[asyncio.Future[None], int] = {}
        """The holders and those who wait, in order. A ticket is done once it has been granted or cancelled."""

    async def acquire(self, bits: int) -> "asyncio.Future[None]":
        """Returns the ticket that `release` takes."""
        ticket = asyncio.get_running_loop().create_future()
        if not any(bits & other for other in self._tickets.values()):
            ticket.set_result(None)
        self._tickets[ticket] = bits
        try:
            await ticket
        except asyncio.CancelledError:
            self.release(ticket)
            raise
        return ticket

    def release(self, ticket: "asyncio.Future[None]") -> None:
        del self._tickets[ticket]
        earlier = 0
        for waiting, bits in self._tickets.items():
            if not (waiting.done() or bits & earlier):
                waiting.set_result(None)
            if (earlier := earlier | bits) == -1:
                break
