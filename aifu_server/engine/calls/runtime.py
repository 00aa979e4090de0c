"""What all modules of one server share: threads, background tasks and the clock that enforces timeouts."""

import asyncio
import contextvars
import logging
from collections.abc import Callable, Coroutine
from time import monotonic
from typing import TYPE_CHECKING, Any, TypeVar

from aifu_server.concurrency.threads import Mailbox, Pool
from aifu_server.model.errors import AifuError
from aifu_server.service.crash_retry import Probation
from aifu_server.settings import Settings

if TYPE_CHECKING:
    from aifu_server.engine.calls.call import Call

T = TypeVar("T")

_TICK_SECONDS = 0.05

log = logging.getLogger("aifu.engine")


class Runtime:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.loop = asyncio.get_running_loop()
        self.mailbox = Mailbox(self.loop)
        self.pool = Pool(self.loop)
        self.probation = Probation()
        self.running: set[Call] = set()
        self.closing = False
        self.observer: Callable[[Call, float, AifuError | None], None] | None = None
        """Hears of each finished call and its seconds, on any thread."""
        self.watching = False
        self._tasks: set[asyncio.Task[Any]] = set()

    def spawn(self, work: Coroutine[Any, Any, T], context: contextvars.Context | None = None) -> "asyncio.Task[T]":
        """A task that outlives the request that caused it. `close` ends it. That request's `context` has its id."""
        task = self.loop.create_task(work, context=context or contextvars.Context())
        self._tasks.add(task)
        task.add_done_callback(self._reap)
        return task

    def _reap(self, task: "asyncio.Task[Any]") -> None:
        self._tasks.discard(task)
        error = None if task.cancelled() else task.exception()
        if error is not None and not isinstance(error, AifuError):
            log.error("A background task failed", exc_info=error)

    def watch(self) -> None:
        """One timer for all calls, which costs less than a timer for each."""
        if not self.watching:
            self.watching = True
            self.loop.call_later(_TICK_SECONDS, self._expire_late_calls, context=contextvars.Context())

    def _expire_late_calls(self) -> None:
        self.watching = False
        if self.running:
            self.watch()
        now = monotonic()
        for call in list(self.running):
            if call.deadline < now:
                call.expire()

    async def settle(self, seconds: float) -> None:
        """Waits, at most that long, until no call is running."""
        deadline = monotonic() + seconds
        await asyncio.sleep(0.01)  # lets calls that are about to begin do so
        while any(not call.suspended for call in list(self.running)) and monotonic() < deadline:
            await asyncio.sleep(0.01)

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=1)
