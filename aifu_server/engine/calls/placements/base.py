"""Defines what every placement does, and the part that those off the event loop share."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable
from typing import Any, Protocol

from aifu_server.engine.calls.arguments import Arguments, Outcome
from aifu_server.engine.calls.base import BaseModule
from aifu_server.engine.calls.call import Call, NoOwner
from aifu_server.engine.calls.events import CallEvents, Emit, Pull
from aifu_server.model.errors import AifuError


class CallQueue(Protocol):
    """Decides when a module's calls run, where they are not simply to wait for a slot."""

    @property
    def waiting(self) -> int: ...

    async def call(self, call: Call) -> Outcome: ...


class Placement(ABC):
    """Runs the calls of one module, each in one of the module's slots."""

    queue: CallQueue | None = None
    has_workers = False
    """True if each slot is a worker of its own, so that an object or a suspended call needs the same slot again."""

    def __init__(self, module: BaseModule) -> None:
        self.module = module
        self.runtime = module.runtime
        self.cold: set[int] = set()
        """The slots for which the module's `warm` function has yet to succeed."""
        self.start_error: str | None = None
        self._slot_of_object: dict[str, int] = {}

    @abstractmethod
    async def run(self, call: Call, slot: int) -> Outcome:
        """Runs the call between `call.begin` and `call.end`. If cancelled, it ends the call once the code returns."""

    @abstractmethod
    def expire(self, call: Call) -> None:
        """Stops a call that is past its deadline, and makes `run` return `call.timeout_error()`."""

    def trouble(self) -> str | None:
        """Returns why calls cannot run at present, or None if they can."""
        return self.start_error

    def outage(self) -> str | None:
        """Does what `trouble` does, but returns None as long as any replica can take calls."""
        return self.trouble()

    async def close(self) -> None:  # noqa: B027
        """Ends whatever the placement started."""

    def call(self, call: Call) -> Awaitable[Outcome]:
        """Waits for a slot and runs the call, with no batching. Await the result at once: it may hold the slot."""
        function, owner = call.arguments.object_key is None, call.owner
        if function and not owner.paused and (slot := self.module.slots.try_acquire(None, owner.account)) is not None:
            return self.run(call, slot)
        return self._wait_and_run(call)

    async def _wait_and_run(self, call: Call) -> Outcome:
        key, owner, slots = call.arguments.object_key, call.owner, self.module.slots
        while True:
            if owner.paused:
                await owner.unpaused()
            wanted = None if key is None else self._slot_of_object.get(key)
            slot = slots.try_acquire(wanted, owner.account)
            if slot is None:
                slot = await slots.acquire(wanted, owner.account)
            if not owner.paused:
                break
            slots.release(slot)
        if key is not None and self.has_workers:
            self._slot_of_object[key] = slot  # an object stays in the worker that made it
        return await self.run(call, slot)

    def running_calls(self) -> list[Call]:
        return [call for call in list(self.runtime.running) if isinstance(call, Call) and call.placement is self]

    async def close_object(self, key: str, state: bytes | None) -> None:
        """Closes the object of one instance, once no call is using it."""
        while any(call.arguments.object_key == key for call in self.running_calls()):
            await asyncio.sleep(0.05)
        if state is not None or key in self._slot_of_object or not self.has_workers:
            await self.call(Call(self.module, NoOwner(), self.module.name, Arguments((), key, state, close=True)))
        self._slot_of_object.pop(key, None)


class OffLoop(Placement):
    """Runs the code in a thread or a worker, which sends `Emit` and `Pull` to the call's task and waits for replies."""

    async def run(self, call: Call, slot: int) -> Outcome:
        loop = self.runtime.loop
        call.events = events = CallEvents(loop.create_future())
        call.begin(self, slot)
        self.start(call)
        try:
            while True:
                event = await events.next
                if not isinstance(event, (Emit, Pull)):
                    return event
                events.next = loop.create_future()
                if events.pending is not None:
                    events.next.set_result(events.pending)
                self.reply(call, await (call.emit(event.outputs) if isinstance(event, Emit) else call.pull(event.port)))
        except asyncio.CancelledError:
            call.withdrawn = True
            self.cancel(call)
            raise

    def refuse(self, call: Call, error: AifuError) -> None:
        """Ends a call that cannot be started."""
        call.end(error)
        call.events.deliver(error)

    @abstractmethod
    def start(self, call: Call) -> None:
        """Starts the code. When it has returned, call `call.end` and deliver the outcome to `call.events`."""

    @abstractmethod
    def reply(self, call: Call, reply: Any) -> None:
        """Sends the code the reply to its `Emit` or `Pull`."""

    @abstractmethod
    def cancel(self, call: Call) -> None:
        """Tells the code that it is cancelled. Its requests get `STOP` from now on."""
