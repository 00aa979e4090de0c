"""One call of one module: its seat, its clock, and its line to the exchange that it serves."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from math import inf
from time import monotonic
from typing import TYPE_CHECKING, Any, Protocol

from aifu_server.engine.calls.invoker import Job, Order, Outcome
from aifu_server.model.calls import CallReport
from aifu_server.model.errors import AifuError, ModuleTimedOut

if TYPE_CHECKING:
    from aifu_server.engine.calls.module import Module
    from aifu_server.engine.dataflow.exchange import Exchange

_MOST_SUSPENDED = 1024
"""Each suspended call keeps a thread. Past this many of one module, they keep their seats too."""


class Client(Protocol):
    """Whom a call works for: an exchange, or all the exchanges in a batch."""

    @property
    def exchanges(self) -> "Sequence[Exchange]": ...

    @property
    def cancelled(self) -> bool: ...

    @property
    def paused(self) -> bool: ...

    async def unpaused(self) -> None: ...

    def note_progress(self, label: str, fraction: float) -> None: ...

    def note_usage(self, label: str, seconds: float, failed: bool) -> None: ...


class Streams(Protocol):
    """Where a generator's items go and an iterator input's come from."""

    def offer(self, outputs: Sequence[Any]) -> bool:
        """Takes the item. False if the generator should wait for `room`."""

    async def room(self) -> None: ...

    @property
    def wanted(self) -> bool: ...

    def ready(self, port: int) -> bool: ...

    async def next(self, port: int) -> Any: ...


class Call:
    # What few calls change lives on the class, so that making one costs little.
    on_loop = True
    streams: Streams | None = None
    onward: frozenset[int] = frozenset()
    """The outputs that only modules on the cluster take, so that their values may stay there."""
    stopped = False
    """It was told to stop: nobody reads on, or the stream that it reads has failed."""
    suspended = 0
    _left = 0.0
    _stops = 0
    _lent: int | None = None

    def __init__(self, module: "Module", client: Client, label: str, job: Job) -> None:
        self.module = module
        self.client = client
        self.label = label
        self.job = job
        self.follow: Callable[[Call, Outcome], Call | None] | None = None
        """Given this call's outcome, begins the next call of a chain, which the same thread then runs."""
        self.slot: int | None = None
        self.began = 0.0
        self.deadline = inf
        self.expired = False
        self.withdrawn = False
        """Its caller has left, but the code may still be running."""
        self.handle: Any = None
        """The placement's own."""

    @property
    def cancelled(self) -> bool:
        return self.expired or self.withdrawn or self.client.cancelled

    def begin(self, slot: int | None) -> None:
        module, runtime = self.module, self.module.runtime
        self.slot = slot
        self.began = began = monotonic()
        self.deadline = began + module.timeout
        runtime.running.add(self)
        if not runtime.watching:
            runtime.mailbox.post(runtime.watch)  # a chain's next call begins in a thread

    def end(self, error: AifuError | None) -> bool:
        """Frees the seat and counts the call. A thread and the clock may race to do it: True for the winner."""
        module = self.module
        try:
            module.runtime.running.remove(self)
        except KeyError:
            return False
        seconds = monotonic() - self.began
        if self.slot is not None:
            module.slots.give(self.slot)
        if self.job[0] is not None:
            failed = error is not None and (self.expired or not (self.cancelled or self.stopped))
            module.stats.add(seconds, failed)
            self.client.note_usage(self.label, seconds, failed)
            if module.runtime.observer:
                cancelled = (self.cancelled or self.stopped) and not self.expired
                batched = bool(module.options.batch)
                module.runtime.observer(
                    CallReport(module.name, seconds, error, cancelled, batched, self.client.exchanges)
                )
        return True

    def expire(self) -> None:
        if not self.expired:
            self.expired = True
            self.module.placement.expire(self)

    def hasten(self, seconds: float) -> None:
        """Leaves it at most this much more time, loading aside."""
        if self._stops:
            self._left = min(self._left, seconds)
        else:
            self.deadline = min(self.deadline, monotonic() + seconds)

    def timed_out(self) -> ModuleTimedOut:
        name, seconds = self.module.name, self.module.timeout
        return ModuleTimedOut(f"It did not finish within {seconds:g} s. To allow more, set [modules.{name}] timeout.")

    def note_progress(self, fraction: float) -> None:
        self.client.note_progress(self.label, fraction)

    def note_loading(self, loading: bool) -> None:
        """Stops or restarts the clock. Stops nest."""
        self._stops += 1 if loading else -1
        if loading and self._stops == 1:
            self._left = self.deadline - monotonic()
            if self._left > 0:  # else it is late already, and on the loop it can be caught only while it waits
                self.deadline = inf
        elif not self._stops:
            self.deadline = monotonic() + self._left

    async def emit(self, outputs: Sequence[Any]) -> Order | None:
        assert self.streams is not None
        if not self.streams.offer(outputs) or self.client.paused:
            await self._aside(self.streams.room())
        self.stopped = not self.streams.wanted
        return Order.STOP if self.stopped else None

    async def pull(self, port: int) -> Any:
        assert self.streams is not None
        item = self.streams.next(port)
        value = await (item if self.streams.ready(port) else self._aside(item))
        self.stopped = value is Order.STOP
        return value

    async def _aside(self, waiting: Awaitable[Any]) -> Any:
        """Waits with the clock stopped and the seat lent out: what is awaited may need this very module."""
        module = self.module
        if self.slot is not None and module.suspended < _MOST_SUSPENDED:
            self._lent, self.slot = self.slot, None
            module.slots.give(self._lent)
        self.suspended += 1
        module.suspended += 1
        self.note_loading(True)
        try:
            result = await waiting
            await self.client.unpaused()
            if self.slot is None and self.suspended == 1:
                slot = await module.slots.wait(self._lent if module.placement.has_workers else None)
                if self in module.runtime.running:
                    self.slot = slot
                else:  # its worker died meanwhile
                    module.slots.give(slot)
            return result
        finally:
            self.suspended -= 1
            module.suspended -= 1
            self.note_loading(False)


class Nobody:
    """The client of a call that no exchange awaits."""

    exchanges: "Sequence[Exchange]" = ()
    cancelled = False
    paused = False

    async def unpaused(self) -> None:
        await asyncio.sleep(0)

    def note_progress(self, label: str, fraction: float) -> None:
        pass

    def note_usage(self, label: str, seconds: float, failed: bool) -> None:
        pass
