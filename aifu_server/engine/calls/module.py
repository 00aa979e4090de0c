"""Joins a module's code with its placement, so that it can be called."""

import asyncio
from collections.abc import Awaitable, Callable

from aifu_server.engine.calls.arguments import Outcome
from aifu_server.engine.calls.base import BaseModule
from aifu_server.engine.calls.batching import Batcher
from aifu_server.engine.calls.call import Call
from aifu_server.engine.calls.placements import place
from aifu_server.engine.calls.retrying import Retrier
from aifu_server.engine.calls.runtime import Runtime
from aifu_server.engine.loading.options import Options
from aifu_server.engine.loading.spec import ModuleSpec
from aifu_server.engine.loading.store import Origin
from aifu_server.model.errors import Busy, Unavailable

_OUTAGE_POLL_SECONDS = 0.1


class Module(BaseModule):
    """Takes the calls of one module, from all workflows and accounts."""

    def __init__(self, runtime: Runtime, spec: ModuleSpec, origin: Origin | None, options: Options) -> None:
        super().__init__(runtime, spec, origin, options)
        self.placement = place(self)
        self._queue = Batcher(self.placement, options.batch) if options.batch else self.placement.queue
        self.call: Callable[[Call], Awaitable[Outcome]] = self._queue.call if self._queue else self.placement.call
        """Waits for a slot and runs the call. Await the result at once, since it may already hold the slot."""
        self._retrier = Retrier(self, self.call)
        if options.retries:
            self.call = self._retrier.call
        self.awaited: dict[str, int] = {}
        """Counts each account's exchanges that use this module and that a caller is waiting for."""
        self.most_awaited = runtime.settings.limits.waiting_calls + options.replicas * (options.batch or 1)
        self._polling = asyncio.Lock()

    @property
    def waiting(self) -> int:
        """Counts the calls that have no slot yet."""
        return (self._queue or self.slots).waiting + self._retrier.waiting

    @property
    def running(self) -> int:
        return len(self.placement.running_calls())

    def trouble(self) -> str | None:
        """Returns why the module cannot run at present, or None if it can."""
        return self.placement.trouble()

    def too_many_waiting(self) -> Busy:
        return Busy(
            f"This account is at [limits] waiting_calls ({self.runtime.settings.limits.waiting_calls}) for module "
            f"{self.name!r}. Send fewer at once, or submit jobs.",
            module=self.name,
        )

    async def available(self) -> None:
        """Waits for the end of an outage. One waiter at a time polls for it."""
        async with self._polling:
            while self.placement.outage():
                await self.runtime.tasks.clock.sleep(_OUTAGE_POLL_SECONDS)

    async def call_when_available(self, refused: Call) -> Outcome:
        """Repeats a call that an outage kept from starting, until it does start."""
        while True:
            await self.runtime.tasks.clock.sleep(_OUTAGE_POLL_SECONDS)
            await self.available()
            outcome = await self.call(call := refused.copy())
            if type(outcome) is not Unavailable:
                refused.stopped = call.stopped
                return outcome

    async def close(self) -> None:
        await self.placement.close()
