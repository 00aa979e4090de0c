"""A clock that moves only when a test says so."""

import asyncio
from dataclasses import dataclass

from aifu_server.concurrency.clock import Clock


@dataclass(eq=False)
class _Timer:
    due: float
    callback: object
    arguments: tuple
    pending: list

    def cancel(self):
        if self in self.pending:
            self.pending.remove(self)


class ManualClock(Clock):
    def __init__(self):
        self.now = 1000.0
        self._timers = []

    def monotonic(self):
        return self.now

    def time(self):
        return self.now

    steady = time

    def call_later(self, seconds, callback, *arguments):
        self._timers.append(_Timer(self.now + seconds, callback, arguments, self._timers))
        return self._timers[-1]

    async def advance(self, seconds):
        """Fires the timers that fall due, in order, and lets the tasks that each one wakes run."""
        end = self.now + seconds
        await run_ready_tasks()
        while self._timers and (timer := min(self._timers, key=lambda each: each.due)).due <= end:
            timer.cancel()
            self.now = max(self.now, timer.due)
            timer.callback(*timer.arguments)
            await run_ready_tasks()
        self.now = end


async def run_ready_tasks():
    """Returns once the loop has nothing to run but what waits for a timer, a thread or a socket."""
    await asyncio.sleep(0)
    while asyncio.get_running_loop()._ready:
        await asyncio.sleep(0)
