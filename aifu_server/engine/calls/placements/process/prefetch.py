"""Keeps a module's only worker process busy, by sending it quick calls before the running one has finished.

The worker still runs one call at a time and answers each before it starts the next, so the first unanswered call is the
one that is running. It returns any call that it could not start within 10 ms, since its instance may be paused by then.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from math import inf
from time import monotonic
from typing import Any

from aifu_server.concurrency.turns import FairQueue
from aifu_server.engine.calls.arguments import Outcome
from aifu_server.engine.calls.call import Call
from aifu_server.engine.calls.events import CallEvents
from aifu_server.engine.calls.placements.workers.base import InWorkers

_MOST_SENT = 32
_START_SECONDS = 0.01
_PAUSED: Any = object()


class Prefetcher:
    """Queues the calls of a module that has one worker. They take no slot, because the worker runs them in order."""

    def __init__(self, placement: InWorkers, send: Callable[[int, Call, float], bool]) -> None:
        self._placement = placement
        self._send = send
        self._runtime = placement.runtime
        self._unsent: FairQueue[Call] = FairQueue()
        self._sent: deque[Call] = deque()
        self._last_was_quick = False

    @property
    def waiting(self) -> int:
        return len(self._unsent) + max(0, len(self._sent) - 1)

    async def call(self, call: Call) -> Outcome:
        while True:
            if call.owner.paused:
                await call.owner.unpaused()
            call.events = CallEvents(self._runtime.loop.create_future())
            self._unsent.add(call.owner.account, call)
            self._send_more()
            try:
                outcome: Any = await call.events.next
            except asyncio.CancelledError:
                call.withdrawn = True
                self._unsent.discard(call.owner.account, call)
                self._placement.cancel(call)
                raise
            if outcome is not _PAUSED:
                return outcome  # type: ignore[no-any-return]

    def advance(self, *, started: bool, quick: bool) -> None:
        """Goes on to the next call, after the worker has finished the first or has returned it unstarted."""
        call = self._sent.popleft()
        self._last_was_quick = quick
        if not started:
            self._runtime.running.discard(call)
            self._requeue(call)
        if self._sent:
            self._begin(self._sent[0])
        self._send_more()

    def on_worker_lost(self) -> None:
        """Requeues the calls that the worker had not started, which are all but the first."""
        self._last_was_quick = False
        while len(self._sent) > 1:
            self._requeue(self._sent.pop())
        self._sent.clear()
        self._runtime.loop.call_soon(self._send_more)

    def _requeue(self, call: Call) -> None:
        del call.events.worker.calls[call.events.number]
        call.events.worker = None
        self._unsent.add(call.owner.account, call, first=True)

    def _send_more(self) -> None:
        unsent, sent = self._unsent, self._sent
        while unsent.by_owner:
            if sent and not (self._last_was_quick and len(sent) < _MOST_SENT and sent[0].events.worker.child.alive):
                return
            call = unsent.pop()
            if call.withdrawn or call.owner.paused:
                call.events.deliver(_PAUSED)
                continue
            if not sent:
                self._begin(call)
            start_by = monotonic() + _START_SECONDS if sent else inf
            if call.owner.exchanges[0].context.run(self._send, 0, call, start_by):
                sent.append(call)

    def _begin(self, call: Call) -> None:
        call.begin(self._placement, None)
        if call.withdrawn:
            self._placement.cancel(call)
