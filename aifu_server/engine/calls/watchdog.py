"""Enforces the timeouts of all running calls with one timer, which costs less than a timer for each."""

from typing import Any, Protocol

from aifu_server.concurrency.clock import Clock

TICK_SECONDS = 0.05


class RunningCall(Protocol):
    """A call that has begun and not yet ended."""

    module: Any
    deadline: float
    suspended: int

    def expire(self) -> None:
        """Handles the timeout. It is called on the loop, at every tick until the call has left `running`."""


class Watchdog:
    """Expires the running calls that are past their deadline. Its timer runs only while a call does.

    Any thread may add a call to `running`. If `ticking` is False afterwards, it must have the loop call `start`.
    """

    def __init__(self, clock: Clock) -> None:
        self.running: set[RunningCall] = set()
        self.ticking = False
        self._clock = clock

    def start(self) -> None:
        if not self.ticking:
            self.ticking = True
            self._clock.call_later(TICK_SECONDS, self._tick)

    def _tick(self) -> None:
        # In this order, a call that a thread adds meanwhile is either seen here or starts the timer itself.
        self.ticking = False
        if self.running:
            self.start()
        now = self._clock.monotonic()
        for call in list(self.running):
            if call.deadline < now:
                call.expire()
