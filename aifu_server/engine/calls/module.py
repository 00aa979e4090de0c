"""A module that is ready to be called: its code, its placement and its seats."""

import asyncio
from collections.abc import Awaitable, Callable

from aifu_server.engine.calls.batching import Batcher
from aifu_server.engine.calls.call import Call, Nobody
from aifu_server.engine.calls.invoker import Invoker, Outcome
from aifu_server.engine.calls.placements import place
from aifu_server.engine.calls.runtime import Runtime
from aifu_server.engine.calls.slots import Slots
from aifu_server.engine.calls.stats import CallStats
from aifu_server.engine.loading.options import Options
from aifu_server.engine.loading.spec import ModuleSpec
from aifu_server.engine.loading.store import Origin


class Module:
    def __init__(self, runtime: Runtime, spec: ModuleSpec, origin: Origin | None, options: Options) -> None:
        self.runtime = runtime
        self.spec = spec
        self.origin = origin
        self.options = options
        self.name = spec.signature.name
        self.timeout = options.timeout
        self.invoker = Invoker(spec, options.settings)
        self.slots = Slots(options.replicas, runtime.mailbox)
        self.stats = CallStats()
        self.suspended = 0
        self.placement = place(self)
        self._queue = Batcher(self, options.batch) if options.batch else self.placement.queue
        self.call: Callable[[Call], Awaitable[Outcome]] = self._queue.call if self._queue else self.run
        """Waits for a seat and runs the call. Cancelling it tells the code, as far as the placement can."""
        self._homes: dict[str, int] = {}

    @property
    def waiting(self) -> int:
        """The calls that have no seat yet."""
        return (self._queue or self.slots).waiting

    @property
    def running(self) -> int:
        return sum(call.module is self for call in list(self.runtime.running))

    def trouble(self) -> str | None:
        """Returns why the module cannot run at present, or None if it can."""
        return self.placement.trouble()

    async def close(self) -> None:
        await self.placement.close()

    def run(self, call: Call) -> Awaitable[Outcome]:
        """`call` for one that is to join no batch. Await it at once: it may already hold a seat."""
        if call.job[1] is None and not call.client.paused and (slot := self.slots.take()) is not None:
            return self.placement.run(call, slot)
        return self._run_in_turn(call)

    async def _run_in_turn(self, call: Call) -> Outcome:
        key, client = call.job[1], call.client
        while True:
            if client.paused:
                await client.unpaused()
            home = None if key is None else self._homes.get(key)
            slot = self.slots.take(home)
            if slot is None:
                slot = await self.slots.wait(home)
            if not client.paused:
                break
            self.slots.give(slot)
        if key is not None and self.placement.has_workers:
            self._homes[key] = slot  # an object stays in the worker that made it
        return await self.placement.run(call, slot)

    async def release(self, key: str, state: bytes | None) -> None:
        """Ends the object of one instance, once no call is using it."""
        while any(call.job[1] == key for call in list(self.runtime.running)):
            await asyncio.sleep(0.05)
        if state is not None or key in self._homes or not self.placement.has_workers:
            await self.run(Call(self, Nobody(), self.name, (None, key, state)))
        self._homes.pop(key, None)
