"""Holds what all modules of one server share."""

import asyncio
from collections.abc import Callable

from aifu_server.concurrency.memory import Memory
from aifu_server.concurrency.tasks import Tasks
from aifu_server.concurrency.threads import Mailbox, Pool
from aifu_server.engine.calls.watchdog import Watchdog
from aifu_server.model.calls import CallReport
from aifu_server.settings import Settings


class Runtime:
    """Gives modules the settings, the background tasks, the memory budget, the thread pool and the watchdog."""

    def __init__(self, settings: Settings, tasks: Tasks) -> None:
        self.tasks = tasks
        self.settings = settings
        self.loop = asyncio.get_running_loop()
        self.now = tasks.clock.monotonic
        self.mailbox = Mailbox(self.loop)
        self.memory = Memory(settings.limits.memory_bytes, settings.limits.stall_seconds)
        self.pool = Pool(self.loop)
        self.watchdog = Watchdog(tasks.clock)
        self.running = self.watchdog.running
        self.account_name: Callable[[str], str | None] = lambda owner: None
        """Returns the name of the account that has this id."""
        self.observer: Callable[[CallReport], None] | None = None
        """Is called for each finished call, on whichever thread ended it."""
