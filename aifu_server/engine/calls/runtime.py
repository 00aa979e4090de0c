"""What all modules of one server share: threads, background tasks and the clock that enforces timeouts."""

import asyncio
import contextvars
from collections.abc import Callable
from time import monotonic
from typing import TYPE_CHECKING

from aifu_server.concurrency.tasks import Tasks
from aifu_server.concurrency.threads import Mailbox, Pool
from aifu_server.model.calls import CallReport
from aifu_server.settings import Settings

if TYPE_CHECKING:
    from aifu_server.engine.calls.call import Call


_TICK_SECONDS = 0.05


class Runtime:
    def __init__(self, settings: Settings, tasks: Tasks) -> None:
        self.tasks = tasks
        self.settings = settings
        self.loop = asyncio.get_running_loop()
        self.mailbox = Mailbox(self.loop)
        self.pool = Pool(self.loop)
        self.running: set[Call] = set()
        self.observer: Callable[[CallReport], None] | None = None
        """Hears of each finished call and its seconds, on any thread."""
        self.watching = False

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

    async def drain(self, seconds: float) -> None:
        """Waits, at most that long, until no call is running."""
        deadline = monotonic() + seconds
        await asyncio.sleep(0.01)  # lets calls that are about to begin do so
        while any(not call.suspended for call in list(self.running)) and monotonic() < deadline:
            await asyncio.sleep(0.01)
