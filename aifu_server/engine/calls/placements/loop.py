"""Implements `runs = "loop"`."""

import asyncio
from contextvars import copy_context
from traceback import clear_frames

from aifu_server.concurrency.contexts import run_in
from aifu_server.engine.calls.arguments import Outcome
from aifu_server.engine.calls.base import BaseModule
from aifu_server.engine.calls.call import Call
from aifu_server.engine.calls.placements.base import Placement
from aifu_server.engine.calls.placements.warming import start_warming
from aifu_server.model.errors import AifuError, Unavailable


class OnLoop(Placement):
    """Runs the code in its caller's task, and cancels that task at the timeout."""

    def __init__(self, module: BaseModule) -> None:
        super().__init__(module)
        start_warming(self)

    async def run(self, call: Call, slot: int) -> Outcome:
        if self.start_error:
            self.module.slots.release(slot)
            return Unavailable(self.start_error)
        task = asyncio.current_task(self.runtime.loop)
        assert task is not None
        call.task = task
        call.begin(self, slot)
        try:
            outcome = await run_in(copy_context(), self.module.invoker.invoke(call.arguments, call))
        except asyncio.CancelledError as error:
            clear_frames(error.__traceback__)  # they form a cycle that would keep the inputs
            if not call.expired or task.cancelling() > 1:
                call.end(None)
                raise
        if call.expired:
            task.uncancel()
            outcome = call.timeout_error()
        call.end(outcome if isinstance(outcome, AifuError) else None)
        return outcome

    def expire(self, call: Call) -> None:
        call.task.cancel()
