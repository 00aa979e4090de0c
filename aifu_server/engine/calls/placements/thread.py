"""Implements `runs = "thread"`."""

import threading
from collections import deque
from collections.abc import Sequence
from contextvars import copy_context
from queue import SimpleQueue
from typing import Any, cast

from aifu_server.engine.calls.arguments import STOP, Outcome
from aifu_server.engine.calls.base import BaseModule
from aifu_server.engine.calls.call import Call
from aifu_server.engine.calls.events import Emit, Pull
from aifu_server.engine.calls.placements.base import OffLoop
from aifu_server.engine.calls.placements.warming import start_warming
from aifu_server.model.datatypes import footprint
from aifu_server.model.errors import AifuError, Unavailable

_MOST_ABANDONED = 64
_BYTES_AHEAD = 1 << 12
"""It is about 40 tokens. With more, other streams wait longer for their turn."""


class _StreamHandle:
    """The `CallHandle` of a streaming call. It posts each request to the loop, and blocks until the reply comes.

    A generator may run a little ahead without asking, since waking two threads costs more than making a small item.
    """

    on_loop = False

    def __init__(self, call: Call) -> None:
        self._call = call
        self._asking = threading.Lock()
        self._ahead: deque[Sequence[Any]] = deque()
        self._made = 0
        self._allowed = 0
        """Items go without a request until their bytes pass this. The step starts small, and doubles."""
        self._held_back = False
        self.replies: SimpleQueue[Any] = SimpleQueue()
        self.report_progress = call.report_progress
        self.pause_timeout = call.pause_timeout
        self.resume_timeout = call.resume_timeout

    @property
    def cancelled(self) -> bool:
        return self._call.cancelled

    async def emit(self, outputs: Sequence[Any]) -> Any:
        self._made += footprint(outputs)
        if self._made > self._allowed or self._held_back or self._call.owner.paused or self._call.cancelled:
            self._allowed, self._held_back = self._made + min(self._made, _BYTES_AHEAD), False
            return self._ask(Emit(outputs))
        self._ahead.append(outputs)
        if len(self._ahead) == 1:
            self._call.module.runtime.mailbox.post(self._offer_ahead)
        return None

    def _offer_ahead(self) -> None:
        """Runs on the loop, before any request or outcome that the thread posted after these items."""
        streams, ahead = self._call.streams, self._ahead
        assert streams is not None
        if self._call.cancelled:
            ahead.clear()
        while ahead:
            self._held_back = not streams.offer(ahead.popleft())
        self._held_back |= not streams.wanted

    async def pull(self, port: int) -> Any:
        return self._ask(Pull(port))

    def _ask(self, event: Emit | Pull) -> Any:
        with self._asking:
            if self.cancelled:
                return STOP
            self._call.module.runtime.mailbox.post(self._call.events.deliver, event)
            return self.replies.get()


class InThreads(OffLoop):
    """Runs the code in the server's thread pool."""

    def __init__(self, module: BaseModule) -> None:
        super().__init__(module)
        self.abandoned: set[Call] = set()
        """The calls that have timed out but whose threads have not returned."""
        start_warming(self)

    def start(self, call: Call) -> None:
        if (self.abandoned or self.start_error) and (trouble := self.trouble()):
            self.refuse(call, Unavailable(trouble))
            return
        if call.streams is not None:
            call.events.worker = _StreamHandle(call)
        self.runtime.pool.submit(copy_context().run, _run_and_deliver, call)

    def reply(self, call: Call, reply: Any) -> None:
        if call.events.worker is not None:
            call.events.worker.replies.put(reply)

    def cancel(self, call: Call) -> None:
        self.reply(call, STOP)

    def expire(self, call: Call) -> None:
        """Ends the call and releases its slot. The thread cannot be killed, so it is only told to stop."""
        error = call.timeout_error()
        self.abandoned.add(call)
        if call.end(error):
            self.cancel(call)
            call.events.deliver(error)
        else:
            self.abandoned.discard(call)

    def trouble(self) -> str | None:
        if len(self.abandoned) < _MOST_ABANDONED:
            return self.start_error
        return f'{len(self.abandoned)} calls have hung past their timeout. With runs = "process" they would be killed.'


def run_in_this_thread(call: Call) -> Outcome | None:
    """Runs and ends a call that has begun. Returns None if it timed out, since its task then has its outcome."""
    call.on_loop = False
    outcome = call.module.invoker.invoke_blocking(call.arguments, call.events.worker or call)
    if call.end(outcome if isinstance(outcome, AifuError) else None):
        return outcome
    cast(InThreads, call.placement).abandoned.discard(call)
    return None


def _run_and_deliver(call: Call) -> None:
    outcome = run_in_this_thread(call)
    if outcome is not None and call.continuation:
        outcome = call.continuation(call, outcome)
    if outcome is not None:
        call.module.runtime.mailbox.post(call.events.deliver, outcome)
    if call.streams is not None:  # the call and its handle refer to each other, and so would keep the inputs
        call.module.runtime.mailbox.post(setattr, call.events, "worker", None)
