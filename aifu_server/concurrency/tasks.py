"""Owns the tasks that outlive the request that started them."""

import asyncio
import contextvars
import logging
from collections.abc import Coroutine
from typing import Any, TypeVar

from aifu_server.concurrency.clock import Clock
from aifu_server.model.errors import AifuError, Unavailable

T = TypeVar("T")

log = logging.getLogger("aifu.engine")


def shutting_down() -> Unavailable:
    return Unavailable("The server is shutting down. Ask again once it is back.", retry_after=1)


class Tasks:
    """Starts background tasks on the running loop, logs their failures, and cancels them at shutdown."""

    def __init__(self, clock: Clock | None = None) -> None:
        self.loop = asyncio.get_running_loop()
        self.clock = clock or Clock()
        self.closing = False
        """Shutdown has begun, so no new work may start."""
        self.closed = False
        """The tasks have been cancelled."""
        self._context = contextvars.copy_context()  # it has what the store set as it was imported
        self._tasks: set[asyncio.Task[Any]] = set()

    def spawn(self, work: Coroutine[Any, Any, T], context: contextvars.Context | None = None) -> "asyncio.Task[T]":
        """Starts a task, in the context of no request unless it is given one."""
        task = self.loop.create_task(work, context=self._context.copy() if context is None else context)
        self._tasks.add(task)
        task.add_done_callback(self._reap)
        return task

    async def shield(self, work: Coroutine[Any, Any, T]) -> T:
        """Runs `work` to its end even if the caller is cancelled, so that a lock is not freed during a commit."""
        task = self.spawn(work)
        await asyncio.wait([task])
        if task.cancelled():
            raise shutting_down()
        return task.result()

    async def close(self) -> None:
        """Cancels every task, and waits up to a second for them to end."""
        self.closing = self.closed = True
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=1)

    def _reap(self, task: "asyncio.Task[Any]") -> None:
        self._tasks.discard(task)
        error = None if task.cancelled() else task.exception()
        if error is not None and not isinstance(error, AifuError):
            log.error("A background task failed", exc_info=error)
