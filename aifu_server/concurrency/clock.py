"""The time, behind an object that a test can replace."""

import asyncio
import time
from collections.abc import Callable
from contextvars import Context
from typing import Protocol

from aifu_server.concurrency.futures import resolve

_STEADY_OFFSET = time.time() - time.monotonic()


class Timer(Protocol):
    """A callback that is scheduled for later."""

    def cancel(self) -> None: ...


class Clock:
    """Tells the time, and runs callbacks later on the running loop."""

    monotonic = staticmethod(time.monotonic)
    time = staticmethod(time.time)

    def steady(self) -> float:
        """Returns the Unix time as it would be if nobody had set the wall clock since the process began."""
        return self.monotonic() + _STEADY_OFFSET

    def call_later(self, seconds: float, callback: Callable[..., object], *arguments: object) -> Timer:
        """Schedules the callback in an empty context, since it belongs to no request."""
        return asyncio.get_running_loop().call_later(seconds, callback, *arguments, context=Context())

    async def sleep(self, seconds: float) -> None:
        woken = asyncio.get_running_loop().create_future()
        timer = self.call_later(seconds, resolve, woken)
        try:
            await woken
        finally:
            timer.cancel()
