"""`runs = "loop"`: the code runs in its caller's task."""

import asyncio

from aifu_server.engine.calls.call import Call
from aifu_server.engine.calls.invoker import Outcome
from aifu_server.engine.calls.placements.base import Placement
from aifu_server.model.errors import AifuError


class OnLoop(Placement):
    async def run(self, call: Call, slot: int) -> Outcome:
        call.handle = asyncio.current_task(self.runtime.loop)
        call.begin(slot)
        try:
            outcome = await self.module.invoker.serve(call.job, call)
        except asyncio.CancelledError:
            if not call.expired or call.handle.cancelling() > 1:
                call.end(None)
                raise
        if call.expired:
            call.handle.uncancel()
            outcome = call.timed_out()
        call.end(outcome if isinstance(outcome, AifuError) else None)
        return outcome

    def expire(self, call: Call) -> None:
        call.handle.cancel()
