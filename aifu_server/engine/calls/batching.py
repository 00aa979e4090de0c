"""Joins the calls that wait for a module into batches. No call is delayed in order to fill a batch."""

import asyncio
from collections.abc import Iterable
from typing import NamedTuple

from aifu_server.concurrency.turns import FairQueue
from aifu_server.engine.calls.arguments import Arguments, Outcome, Result
from aifu_server.engine.calls.call import Call, NoOwner
from aifu_server.engine.calls.placements.base import Placement
from aifu_server.logs import request_id
from aifu_server.model.errors import AifuError, ModuleFailed, ModuleRejected, ModuleTimedOut


class _Member(NamedTuple):
    call: Call
    outcome: "asyncio.Future[Outcome | None]"
    """Gets None if the call must queue again, because its instance was paused."""


class _Batch(NoOwner):
    """Owns the one call that serves all members, and passes its reports on to their owners."""

    def __init__(self, members: list[_Member]) -> None:
        self._members = members
        self.exchanges = list(dict.fromkeys(exchange for member in members for exchange in member.call.owner.exchanges))
        self.seconds: float | None = None
        """How long the call ran, if it failed."""

    @property
    def cancelled(self) -> bool:  # type: ignore[override]
        return all(member.outcome.done() for member in self._members)

    def report_progress(self, label: str, fraction: float) -> None:
        for member in self._members:
            member.call.report_progress(fraction)

    def record_call(self, label: str, seconds: float, failed: bool) -> None:
        if failed:
            self.seconds = seconds  # whether the members fail with it is not known yet
        else:
            _record(self._members, seconds, failed=False)


class Batcher:
    """Queues a module's calls, and runs as many as fit in a batch whenever a slot comes free. Accounts take turns.

    A batch that fails is bisected, so that only the items at fault fail. All those calls share one timeout, and once it
    has run out, every item that has no outcome yet fails with it.
    """

    def __init__(self, placement: Placement, size: int) -> None:
        self._placement = placement
        self._module = placement.module
        self._size = size
        self._waiting: FairQueue[_Member] = FairQueue()
        self._forming = False

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    async def call(self, call: Call) -> Outcome:
        runtime = self._module.runtime
        while True:
            await call.owner.unpaused()
            member = _Member(call, runtime.loop.create_future())
            self._waiting.add(call.owner.account, member)
            if not self._forming:
                self._forming = True
                runtime.tasks.spawn(self._form())
            try:
                if (outcome := await member.outcome) is not None:
                    return outcome
            except asyncio.CancelledError:
                self._waiting.discard(call.owner.account, member)
                raise

    async def _form(self) -> None:
        """Waits for a slot, and runs the calls that are waiting at that moment as one batch."""
        tasks = self._module.runtime.tasks
        try:
            slot = await self._module.slots.acquire()
            members: list[_Member] = []
            while self._waiting.by_owner and len(members) < self._size:
                members += _runnable([self._waiting.pop()])
        finally:
            self._forming = bool(self._waiting.by_owner) and not tasks.closed
        if self._forming:
            tasks.spawn(self._form())
        task = asyncio.current_task()
        assert task is not None

        def cancel_if_unwanted(outcome: "asyncio.Future[Outcome | None]") -> None:
            if outcome.cancelled() and all(member.outcome.done() for member in members):
                task.cancel()

        for member in members:
            member.outcome.add_done_callback(cancel_if_unwanted)
        await self._run(members, slot, self._module.timeout)

    async def _run(self, members: list[_Member], slot: int, seconds_left: float) -> float:
        """Gives each member its outcome within that much running time, and returns how much of it is left."""
        module = self._module
        if not members:
            module.slots.release(slot)
            return seconds_left
        batch = _Batch(members)
        request_id.set(_common(exchange.context.get(request_id) for exchange in batch.exchanges))
        rows = [member.call.arguments for member in members]
        arguments = Arguments([row.inputs for row in rows], delivery=[row.delivery for row in rows])
        if module.spec.context:
            accounts, instances = zip(*(row.caller or () for row in rows), strict=True)
            arguments.caller = _common(accounts), _common(instances)
        call = Call(module, batch, module.name, arguments)
        call.remote_outputs = frozenset.intersection(*(member.call.remote_outputs for member in members))
        call.seconds_used = module.timeout - seconds_left
        outcome = await self._placement.run(call, slot)
        timed_out = isinstance(outcome, ModuleTimedOut)
        seconds_left = 0 if timed_out else min(seconds_left, call.seconds_left)
        bisect = len(members) > 1 and isinstance(outcome, ModuleRejected | ModuleFailed) and not timed_out
        if batch.seconds is not None:
            _record(members, batch.seconds, failed=isinstance(outcome, AifuError) and not bisect)
        if not bisect:
            _resolve(members, outcome)
            return seconds_left
        for half in (members[: len(members) // 2], members[len(members) // 2 :]):
            if seconds_left > 0:
                slot = await module.slots.acquire()
                seconds_left = await self._run(_runnable(half), slot, seconds_left)
            else:
                _record(half, 0, failed=True)
                _resolve(half, call.timeout_error())
        return seconds_left


def _common(values: Iterable[str | None]) -> str | None:
    """Returns the value that all have, or None if they differ."""
    first, *others = set(values)
    return None if others else first


def _runnable(members: list[_Member]) -> list[_Member]:
    """Sends the members whose instance is paused back to the queue, and returns those that still wait."""
    for call, outcome in members:
        if call.owner.paused and not outcome.done():
            outcome.set_result(None)
    return [member for member in members if not member.outcome.done()]


def _record(members: list[_Member], seconds: float, failed: bool) -> None:
    for call, _ in members:
        call.owner.record_call(call.label, seconds, failed)


def _resolve(members: list[_Member], outcome: Outcome) -> None:
    rows = [outcome] * len(members) if isinstance(outcome, AifuError) else outcome.outputs
    for member, row in zip(members, rows, strict=True):
        if not member.outcome.done():
            member.outcome.set_result(row if isinstance(row, AifuError) else Result(row))
