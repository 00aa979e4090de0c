"""`runs = "thread"`: the code runs in a pool thread, which goes on to the next module of a chain if it can."""

import threading
from collections.abc import Sequence
from contextvars import copy_context
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any

from aifu_server.engine.calls.call import Call
from aifu_server.engine.calls.invoker import Link, Order, Outcome
from aifu_server.engine.calls.placements.base import Elsewhere, Emit, Line, Pull
from aifu_server.model.errors import AifuError, Unavailable

if TYPE_CHECKING:
    from aifu_server.engine.calls.module import Module

_MOST_ABANDONED = 64


class _Bridge:
    """The link of a call that streams: it asks the loop, and blocks until the answer comes."""

    on_loop = False

    def __init__(self, call: Call, line: Line) -> None:
        self._call = call
        self._line = line
        self._asking = threading.Lock()
        self.answers: SimpleQueue[Any] = SimpleQueue()
        self.note_progress = call.note_progress
        self.note_loading = call.note_loading

    @property
    def cancelled(self) -> bool:
        return self._call.cancelled

    async def emit(self, outputs: Sequence[Any]) -> Any:
        return self._ask(Emit(outputs))

    async def pull(self, port: int) -> Any:
        return self._ask(Pull(port))

    def _ask(self, event: Emit | Pull) -> Any:
        with self._asking:
            if self.cancelled:
                return Order.STOP
            self._call.module.runtime.mailbox.post(self._line.deliver, event)
            return self.answers.get()


class InThreads(Elsewhere):
    def __init__(self, module: "Module") -> None:
        super().__init__(module)
        self.abandoned: set[Call] = set()

    def start(self, call: Call, line: Line) -> None:
        if (trouble := self.trouble()) is not None:
            self.refuse(call, line, Unavailable(trouble))
            return
        if call.streams is not None:
            line.worker = _Bridge(call, line)
        self.runtime.pool.submit(copy_context().run, _work, call, line)

    def answer(self, call: Call, line: Line, answer: Any) -> None:
        line.worker.answers.put(answer)

    def cancel(self, call: Call, line: Line) -> None:
        if line.worker is not None:
            line.worker.answers.put(Order.STOP)

    def expire(self, call: Call) -> None:
        """A thread cannot be killed. It is told, and its seat goes to the next call."""
        error = call.timed_out()
        self.abandoned.add(call)
        if call.end(error):
            self.cancel(call, call.handle)
            call.handle.deliver(error)
        else:
            self.abandoned.discard(call)

    def trouble(self) -> str | None:
        if len(self.abandoned) < _MOST_ABANDONED:
            return None
        return f'{len(self.abandoned)} calls have hung past their timeout. With runs = "process" they would be killed.'


def _work(call: Call, line: Line) -> None:
    mailbox = call.module.runtime.mailbox
    while True:
        call.on_loop = False
        link: Link = line.worker or call
        outcome: Outcome = call.module.invoker.serve_blocking(call.job, link)
        if not call.end(outcome if isinstance(outcome, AifuError) else None):
            placement = call.module.placement
            assert isinstance(placement, InThreads)
            placement.abandoned.discard(call)
            return
        following = call.follow(call, outcome) if call.follow else None
        if following is None:
            mailbox.post(line.deliver, outcome)
            return
        call = following
