"""Tracks one call of one module: its slot, its deadline and its streams."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from math import inf
from typing import Any, Protocol

from aifu_server.engine.calls.arguments import STOP, Arguments, Outcome, Stop
from aifu_server.engine.calls.base import BaseModule
from aifu_server.engine.calls.events import CallEvents
from aifu_server.model.calls import CallReport, TracedExchange
from aifu_server.model.errors import AifuError, ModuleTimedOut


class CallOwner(Protocol):
    """Waits for a call's outcome. It is an exchange, or a batch that stands for several."""

    account: str

    @property
    def exchanges(self) -> Sequence[TracedExchange]: ...

    @property
    def cancelled(self) -> bool: ...

    @property
    def paused(self) -> bool: ...

    async def unpaused(self) -> None: ...

    def report_progress(self, label: str, fraction: float) -> None: ...

    def record_call(self, label: str, seconds: float, failed: bool) -> None: ...


class NoOwner:
    """Owns a call that no exchange waits for."""

    account = ""
    exchanges: Sequence[TracedExchange] = ()
    cancelled = False
    paused = False

    async def unpaused(self) -> None:
        await asyncio.sleep(0)

    def report_progress(self, label: str, fraction: float) -> None:
        pass

    def record_call(self, label: str, seconds: float, failed: bool) -> None:
        pass


class Streams(Protocol):
    """Takes the items that a call yields, and supplies the items of its iterator inputs."""

    def offer(self, outputs: Sequence[Any]) -> bool:
        """Takes the item, and returns False if the generator should now wait for `room`."""

    async def room(self) -> None: ...

    @property
    def wanted(self) -> bool: ...

    @property
    def begun(self) -> bool:
        """Is True once the call has given an item or asked for one."""

    def ready(self, port: int) -> bool: ...

    async def next(self, port: int) -> Any: ...


class Runner(Protocol):
    """The part of a placement that its running calls use."""

    has_workers: bool

    def expire(self, call: "Call") -> None: ...


class Call:
    """Follows one call from its wait for a slot to its end. The placement calls `begin` and `end`."""

    # Set once the placement has the call:
    placement: Runner
    events: CallEvents
    """Only off the loop."""
    task: "asyncio.Task[Any]"
    """Only on the loop."""

    # Defaults that few calls change are on the class, so that making a call costs little.
    on_loop = True
    streams: Streams | None = None
    continuation: "Callable[[Call, Outcome], Outcome | None] | None" = None
    """Runs the rest of a chain in the pool thread that has just ended this call. See `dataflow/chaining.py`."""
    remote_outputs: frozenset[int] = frozenset()
    """The outputs that only modules on the Ray cluster take, so that their values may stay there."""
    stopped = False
    """True if it was told to stop, because nobody reads its stream or the stream that it reads has failed."""
    suspended = 0
    """How many of its `emit` and `pull` are waiting."""
    seconds_used = 0.0
    """How much of the timeout is gone before it begins. The calls that bisect a batch share one timeout."""
    _seconds_left = 0.0
    _pauses = 0
    _released_slot: int | None = None

    def __init__(self, module: BaseModule, owner: CallOwner, label: str, arguments: Arguments) -> None:
        self.module = module
        self.owner = owner
        self.label = label
        self.arguments = arguments
        self.slot: int | None = None
        self.began = 0.0
        self.deadline = inf
        self.expired = False
        self.withdrawn = False
        """True once the task that awaited it was cancelled. The code may still be running."""

    @property
    def cancelled(self) -> bool:
        return self.expired or self.withdrawn or self.owner.cancelled

    def copy(self) -> "Call":
        """Returns another call like this one, which has not begun."""
        other = Call(self.module, self.owner, self.label, self.arguments)
        other.streams, other.remote_outputs = self.streams, self.remote_outputs
        return other

    def begin(self, placement: Runner, slot: int | None) -> None:
        """Starts the timeout. Any thread may call this."""
        module, runtime = self.module, self.module.runtime
        self.placement = placement
        self.slot = slot
        self.began = began = runtime.now()
        self.deadline = began + module.timeout - self.seconds_used
        runtime.running.add(self)
        if not runtime.watchdog.ticking:
            runtime.mailbox.post(runtime.watchdog.start)

    def end(self, error: AifuError | None) -> bool:
        """Releases the slot and counts the call. Its thread and the watchdog may both try; only the first gets True."""
        module, runtime = self.module, self.module.runtime
        try:
            runtime.running.remove(self)
        except KeyError:
            return False
        seconds = runtime.now() - self.began
        if self.slot is not None:
            module.slots.release(self.slot)
        if not self.arguments.close:
            failed = error is not None and (self.expired or not (self.cancelled or self.stopped))
            module.stats.add(seconds, failed)
            self.owner.record_call(self.label, seconds, failed)
            if runtime.observer:
                cancelled = (self.cancelled or self.stopped) and not self.expired
                batched = bool(module.options.batch)
                runtime.observer(CallReport(module.name, seconds, error, cancelled, batched, self.owner.exchanges))
        return True

    def expire(self) -> None:
        if not self.expired:
            self.expired = True
            self.placement.expire(self)

    def timeout_error(self) -> ModuleTimedOut:
        name, seconds = self.module.name, self.module.timeout
        return ModuleTimedOut(f"It did not finish within {seconds:g} s. To allow more, set [modules.{name}] timeout.")

    @property
    def seconds_left(self) -> float:
        return self._seconds_left if self._pauses else self.deadline - self.module.runtime.now()

    def shorten_timeout(self, seconds: float) -> None:
        """Leaves the call at most this much more time, not counting any while its timeout is paused."""
        if self._pauses:
            self._seconds_left = min(self._seconds_left, seconds)
        else:
            self.deadline = min(self.deadline, self.module.runtime.now() + seconds)

    def pause_timeout(self) -> None:
        """Stops the timeout from running until `resume_timeout`. Pauses nest."""
        self._pauses += 1
        if self._pauses == 1:
            self._seconds_left = self.deadline - self.module.runtime.now()
            # A late call keeps its deadline: on the loop, the watchdog can catch it only while it waits.
            if self._seconds_left > 0:
                self.deadline = inf

    def resume_timeout(self) -> None:
        self._pauses -= 1
        if not self._pauses:
            self.deadline = self.module.runtime.now() + self._seconds_left

    def report_progress(self, fraction: float) -> None:
        self.owner.report_progress(self.label, fraction)

    async def emit(self, outputs: Sequence[Any]) -> Stop | None:
        assert self.streams is not None
        if not self.streams.offer(outputs) or self.owner.paused:
            await self._suspend(self.streams.room())
        self.stopped = not self.streams.wanted
        return STOP if self.stopped else None

    async def pull(self, port: int) -> Any:
        assert self.streams is not None
        item = self.streams.next(port)
        value = await (item if self.streams.ready(port) else self._suspend(item))
        self.stopped = value is STOP
        return value

    async def _suspend(self, waiting: Awaitable[Any]) -> Any:
        """Waits with the timeout paused and the slot released, since what it waits for may need this same module."""
        module = self.module
        if self.slot is not None:
            self._released_slot, self.slot = self.slot, None
            module.slots.release(self._released_slot)
        self.suspended += 1
        self.pause_timeout()
        try:
            result = await waiting
            await self.owner.unpaused()
            if self.slot is None and self.suspended == 1:
                wanted = self._released_slot if self.placement.has_workers else None
                slot = await module.slots.acquire(wanted, self.owner.account)
                if self in module.runtime.running:
                    self.slot = slot
                else:  # its worker died meanwhile
                    module.slots.release(slot)
            return result
        finally:
            self.suspended -= 1
            self.resume_timeout()
