"""Lets tasks wait for a change."""

import asyncio

from aifu_server.concurrency.futures import resolve


class Signal:
    """Wakes all its waiters when it is fired. It holds no state, so each waiter checks its own condition again."""

    __slots__ = ("_waiters",)

    def __init__(self) -> None:
        self._waiters: dict[asyncio.Future[None], None] = {}

    def fire(self) -> None:
        if self._waiters:
            for waiter in self._waiters:
                resolve(waiter)
            self._waiters.clear()

    async def wait(self, seconds: float | None = None) -> None:
        """Waits for the next `fire`, or for at most `seconds`."""
        loop = asyncio.get_running_loop()
        waiter = loop.create_future()
        self._waiters[waiter] = None
        timer = None if seconds is None else loop.call_later(seconds, resolve, waiter)
        try:
            await waiter
        finally:
            self._waiters.pop(waiter, None)
            if timer:
                timer.cancel()
