"""Runs exchanges and keeps their state, for runs, instances, jobs and the test helper alike."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from functools import lru_cache
from itertools import count
from typing import Any

from aifu_server.concurrency.locks import OverlapLock
from aifu_server.concurrency.tasks import Tasks
from aifu_server.engine.dataflow.exchange import Exchange, InstanceContext, Saved
from aifu_server.engine.dataflow.plan import Plan
from aifu_server.engine.dataflow.tracing import TracedExchange
from aifu_server.model.errors import AifuError
from aifu_server.model.sinks import OnProgress, Sink

_keys = count()

Commit = Callable[[Saved, AifuError | None], Awaitable[None]]
"""Stores the state after an exchange. It also gets that exchange's failure, if the plan isolates failures."""


class Driver:
    """Runs the exchanges of one instance. One that fails changes nothing, unless the plan isolates failures.

    With state, exchanges that reach the same module run one at a time, in the order in which they came.
    """

    __slots__ = ("_committing", "_lock", "attempted", "context", "plan")

    def __init__(self, plan: Plan, context: InstanceContext) -> None:
        self.plan = plan
        self.context = context
        self._lock = OverlapLock() if plan.stateful else None
        self._committing = asyncio.Lock() if plan.stateful else None
        self.attempted: Saved = {}
        """The state as the newest exchange left it, even if that failed."""

    async def run(
        self,
        inputs: Sequence[Any],
        sink: Sink,
        commit: Commit | None = None,
        on_progress: OnProgress | None = None,
        on_held: Callable[[], None] | None = None,
        queued: bool = False,
        counted: bool = True,
    ) -> None:
        """Runs one exchange, and raises its first failure. Cancelling it cancels the running calls.

        After a success, `commit` gets the new state. That state is kept, and the next exchange starts, once it returns.
        Unless it is `queued`, a caller waits for it, and if `counted` it is refused past `[limits] waiting_calls`.
        """
        if counted := counted and not queued:
            self.plan.admit(self.context.owner)
        ticket = None
        try:
            if self._lock:
                ticket = await self._lock.acquire(self.plan.reach_of(inputs))
            if (trace := getattr(sink, "trace", None)) is None:
                exchange = Exchange(self.plan, self.context, inputs, sink)
            else:
                exchange = TracedExchange(self.plan, self.context, inputs, sink, trace)
            exchange.on_progress, exchange.on_held, exchange.queued = on_progress, on_held, queued
            self.attempted = exchange.saved
            before = self.context.saved
            await exchange.run()
            if self._committing and exchange.keeps_state:
                async with self._committing:
                    saved = _rebased(before, exchange.saved, self.context.saved)
                    if commit:
                        await commit(saved, exchange.failure)
                    self.context.saved = saved
            elif commit and exchange.failure is None:
                await commit(exchange.saved, None)
            if failure := exchange.failure:
                # A copy, or its traceback would form a cycle that keeps the values in memory until the next collection.
                failure.__traceback__ = None
                raise type(failure)(failure.detail, **failure.extra)
        finally:
            if self._lock and ticket:
                self._lock.release(ticket)
            if counted:
                self.plan.leave(self.context.owner)

    async def close(self) -> None:
        """Closes the objects of the plan's classes, in the state that was kept last."""
        await self.plan.close_objects(self.context.key, self.context.saved)


def _rebased(before: Saved, after: Saved, now: Saved) -> Saved:
    """Applies one exchange's changes to the present state, whose other parts have been changed meanwhile."""
    if now is before:
        return after
    changed = {key: value for key, value in after.items() if value is not before.get(key)}
    return {key: value for key, value in now.items() if key in after or key not in before} | changed


def run_once(
    tasks: Tasks,
    owner: str,
    plan: Plan,
    inputs: Sequence[Any],
    sink: Sink,
    on_progress: OnProgress | None = None,
    queued: bool = False,
    counted: bool = True,
) -> Awaitable[None]:
    """Runs one exchange with no instance. Each class gets a new object, which is closed afterwards."""
    driver = Driver(plan, InstanceContext(f"once-{next(_keys)}", owner=owner) if plan.stateful else _stateless(owner))
    exchange = driver.run(inputs, sink, None, on_progress, None, queued, counted)
    return _then_close(tasks, driver, exchange) if plan.has_objects else exchange


@lru_cache(1024)
def _stateless(owner: str) -> InstanceContext:
    return InstanceContext("", owner=owner)


async def _then_close(tasks: Tasks, driver: Driver, exchange: Awaitable[None]) -> None:
    try:
        await exchange
    finally:
        tasks.spawn(driver.plan.close_objects(driver.context.key, driver.attempted))
