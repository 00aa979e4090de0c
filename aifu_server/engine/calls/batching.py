"""Joins the calls that wait for a module into batches. A lone call never waits for company."""

import asyncio
from collections import deque
from typing import TYPE_CHECKING

from aifu_server.engine.calls.call import Call, Nobody
from aifu_server.engine.calls.invoker import Outcome
from aifu_server.logs import request_id
from aifu_server.model.errors import AifuError, ModuleFailed, ModuleRejected

if TYPE_CHECKING:
    from aifu_server.engine.calls.module import Module

Member = tuple[Call, "asyncio.Future[Outcome | None]"]
"""A call and its answer, which is None if its instance was paused before its turn came."""


class _Batch(Nobody):
    def __init__(self, members: list[Member]) -> None:
        self._members = members
        self.exchanges = [exchange for call, _ in members for exchange in call.client.exchanges]

    @property
    def cancelled(self) -> bool:  # type: ignore[override]
        return all(answer.done() for _, answer in self._members)

    def note_progress(self, label: str, fraction: float) -> None:
        for call, _ in self._members:
            call.note_progress(fraction)

    def note_usage(self, label: str, seconds: float, failed: bool) -> None:
        for call, _ in self._members:
            call.client.note_usage(call.label, seconds, failed and len(self._members) == 1)


class Batcher:
    def __init__(self, module: "Module", size: int) -> None:
        self._module = module
        self._size = size
        self._waiting: deque[Member] = deque()
        self._forming = False

    @property
    def waiting(self) -> int:
        return sum(not answer.done() for _, answer in self._waiting)

    async def call(self, call: Call) -> Outcome:
        runtime = self._module.runtime
        while True:
            await call.client.unpaused()
            answer: asyncio.Future[Outcome | None] = runtime.loop.create_future()
            self._waiting.append((call, answer))
            if not self._forming:
                self._forming = True
                runtime.tasks.spawn(self._form())
            if (outcome := await answer) is not None:
                return outcome

    async def _form(self) -> None:
        """Takes whatever is waiting at the moment a seat comes free."""
        try:
            slot = await self._module.slots.wait()
            members: list[Member] = []
            while self._waiting and len(members) < self._size:
                members += _awake([self._waiting.popleft()])
        finally:
            self._forming = bool(self._waiting) and not self._module.runtime.tasks.closing
        if self._forming:
            self._module.runtime.tasks.spawn(self._form())
        task = asyncio.current_task()
        assert task is not None

        def give_up(left: "asyncio.Future[Outcome | None]") -> None:
            if left.cancelled() and all(answer.done() for _, answer in members):
                task.cancel()  # nobody waits for this batch any more

        for _, answer in members:
            answer.add_done_callback(give_up)
        await self._run(members, slot)

    async def _run(self, members: list[Member], slot: int) -> None:
        module = self._module
        if not members:
            module.slots.give(slot)
            return
        rows = [call.job[0] for call, _ in members]
        batch = _Batch(members)
        request_id.set(batch.exchanges[0].context.get(request_id) if len(batch.exchanges) == 1 else None)
        joined = Call(module, batch, module.name, (rows, None, None))
        joined.onward = frozenset.intersection(*(call.onward for call, _ in members))
        outcome = await module.placement.run(joined, slot)
        if isinstance(outcome, ModuleRejected | ModuleFailed) and len(members) > 1:
            # Halving finds the item at fault in a few calls, and the others get their own results.
            for half in (members[: len(members) // 2], members[len(members) // 2 :]):
                slot = await module.slots.wait()
                await self._run(_awake(half), slot)
            return
        results = [outcome] * len(members) if isinstance(outcome, AifuError) else outcome[0]
        for (_, answer), result in zip(members, results, strict=True):
            if not answer.done():
                answer.set_result(result if isinstance(result, AifuError) else (result, None))


def _awake(members: list[Member]) -> list[Member]:
    for call, answer in members:
        if call.client.paused and not answer.done():
            answer.set_result(None)
    return [member for member in members if not member[1].done()]
