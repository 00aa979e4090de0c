"""Keeps a lone worker process busy with quick calls, by sending them before the one in front has finished.

The worker still runs one call at a time and answers each before it starts the next, so the first unanswered call is the
one that is running. It hands back any call that it could not start promptly: by then its instance may be paused.
"""

import asyncio
from collections import deque
from math import inf
from time import monotonic
from typing import TYPE_CHECKING, Any

from aifu_server.engine.calls.call import Call
from aifu_server.engine.calls.invoker import Outcome
from aifu_server.engine.calls.placements.base import Line

if TYPE_CHECKING:
    from aifu_server.engine.calls.placements.process.placement import InProcesses

_LONGEST = 32
_PROMPT_SECONDS = 0.01
_PAUSED: Any = object()


class Convoy:
    """Stands in for the module's one seat."""

    def __init__(self, placement: "InProcesses") -> None:
        self._placement = placement
        self._runtime = placement.runtime
        self._held: deque[Call] = deque()
        self._sent: deque[Call] = deque()
        self._quick = False

    @property
    def waiting(self) -> int:
        return sum(not call.withdrawn for call in self._held) + max(0, len(self._sent) - 1)

    async def call(self, call: Call) -> Outcome:
        while True:
            if call.client.paused:
                await call.client.unpaused()
            call.handle = line = Line(self._runtime.loop.create_future())
            self._held.append(call)
            self._feed()
            try:
                outcome: Any = await line.inbox
            except asyncio.CancelledError:
                call.withdrawn = True
                self._placement.cancel(call, line)
                raise
            if outcome is not _PAUSED:
                return outcome  # type: ignore[no-any-return]

    def advance(self, *, started: bool, quick: bool) -> None:
        """The worker has ended the call in front, or has handed it back."""
        call = self._sent.popleft()
        self._quick = quick
        if not started:
            self._runtime.running.discard(call)
            self._take_back(call)
        if self._sent:
            self._begin(self._sent[0])
        self._feed()

    def disband(self) -> None:
        """The worker is gone. The calls behind the one in front had not started, and go to the next worker."""
        self._quick = False
        while len(self._sent) > 1:
            self._take_back(self._sent.pop())
        self._sent.clear()
        self._runtime.loop.call_soon(self._feed)

    def _take_back(self, call: Call) -> None:
        worker, number = call.handle.worker
        del worker.calls[number]
        call.handle.worker = None
        self._held.appendleft(call)

    def _feed(self) -> None:
        held, sent = self._held, self._sent
        while held and (not sent or (self._quick and len(sent) < _LONGEST and sent[0].handle.worker[0].child.alive)):
            call = held.popleft()
            if call.withdrawn or call.client.paused:
                call.handle.deliver(_PAUSED)
                continue
            if not sent:
                self._begin(call)
            latest = monotonic() + _PROMPT_SECONDS if sent else inf
            if call.client.exchanges[0].context.run(self._placement.send, 0, call, call.handle, latest):
                sent.append(call)

    def _begin(self, call: Call) -> None:
        call.begin(None)
        if call.withdrawn:
            self._placement.cancel(call, call.handle)
