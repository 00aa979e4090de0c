"""One pass of one set of inputs through a plan."""

import asyncio
from collections.abc import Callable, Sequence
from contextvars import copy_context
from typing import TYPE_CHECKING, Any, Protocol

from aifu_server.concurrency.signal import Signal
from aifu_server.engine.calls.stats import CallStats
from aifu_server.engine.dataflow.pipes import Pipe
from aifu_server.model.errors import AifuError

if TYPE_CHECKING:
    from aifu_server.engine.dataflow.plan import Plan, Step

PENDING: Any = object()
"""In a slot whose value is not known yet. A known one holds a plain value, None for no message, or an error."""

Saved = dict[str, bytes]
"""An instance's state: of each class by its label, and each value that a cycle carries."""


class Sink(Protocol):
    """Takes an exchange's outputs. Both methods raise `AifuError` for a value that they cannot take."""

    async def send(self, port: int, value: Any) -> None:
        """One item of a streaming port. Waiting here holds the producer back."""

    def finish(self, port: int, result: Any) -> None:
        """Once for each port: its value, None for no (more) messages, or an error."""


class InstanceContext:
    """What the exchanges of one instance share."""

    __slots__ = ("key", "last_failure", "paused", "resumed", "saved", "stats")

    def __init__(self, key: str, saved: Saved | None = None, *, counts: bool = False) -> None:
        self.key = key
        self.saved = saved or {}
        self.paused = False
        self.resumed = Signal()
        self.stats: dict[str, CallStats] | None = {} if counts else None
        self.last_failure: str | None = None
        """The label of the module that failed last."""


class Exchange:
    def __init__(self, plan: "Plan", environment: InstanceContext, inputs: Sequence[Any], sink: Sink) -> None:
        self.plan = plan
        self.environment = environment
        self.sink = sink
        self.context = copy_context()
        """Of the request that caused it, for logs and traces."""
        self.values = [*inputs, *plan.unknown]
        self.pipes = [Pipe(*shape) for shape in plan.pipes] if plan.pipes else []
        self.saved = dict(environment.saved) if plan.stateful else environment.saved
        """The state after this exchange. It is the caller's to keep, if there was no failure."""
        self.cancelled = False
        self.failure: AifuError | None = None
        """The first one. With state it undoes the whole exchange."""
        self.on_progress: Callable[[float], None] | None = None
        """Hears the share of the modules' work that is done, on any thread."""
        self.on_held: Callable[[], None] | None = None
        """Hears that the exchange waits for a client: to resume it, or to read."""
        self._waiters: dict[int, Signal] = {}
        self._progress: dict[str, float] = {}

    async def run(self) -> None:
        """Cancelling this tells the running calls, and starts no more."""
        plan = self.plan
        for carry in plan.carries:
            self.values[carry.target] = (
                carry.type.decode(self.saved.pop(carry.key)) if carry.key in self.saved else None
            )
        try:
            if len(plan.lanes) == 1:
                await self._follow(plan.lanes[0])
            else:
                async with asyncio.TaskGroup() as group:
                    for lane in plan.lanes:
                        group.create_task(self._follow(lane))
        except BaseException:
            self.cancelled = True
            raise
        for carry in plan.carries:
            value = self.values[carry.source]
            if value is not None and value is not PENDING and self.failure is None:
                self.saved[carry.key] = carry.type.encode(value)

    async def _follow(self, lane: "Sequence[Step]") -> None:
        position, end = 0, len(lane)
        while position < end:
            position += await lane[position].run(self)

    def set(self, slots: range, values: Sequence[Any]) -> None:
        self.values[slots.start : slots.stop] = values
        if self._waiters:
            for slot in slots:
                if slot in self._waiters:
                    self._waiters[slot].fire()

    async def known(self, slot: int) -> Any:
        if self.values[slot] is PENDING:
            await self._waiters.setdefault(slot, Signal()).wait()
        return self.values[slot]

    def fail(self, error: AifuError) -> AifuError:
        if self.failure is None:
            self.failure = error
        return error

    def finish(self, port: int, result: Any) -> None:
        try:
            self.sink.finish(port, result)
        except AifuError as error:
            self.sink.finish(port, self.fail(error))

    @property
    def exchanges(self) -> "Sequence[Exchange]":
        return (self,)

    @property
    def paused(self) -> bool:
        return self.environment.paused

    async def unpaused(self) -> None:
        while self.environment.paused:
            if self.on_held:
                self.on_held()
            await self.environment.resumed.wait()

    def note_progress(self, label: str, fraction: float) -> None:
        if self.on_progress:
            self._progress = progress = {**self._progress, label: fraction}
            self.on_progress(sum(progress.values()) / len(self.plan.graph.nodes))

    def note_usage(self, label: str, seconds: float, failed: bool) -> None:
        stats = self.environment.stats
        if stats is not None:
            (stats.get(label) or stats.setdefault(label, CallStats())).add(seconds, failed)
            if failed:
                self.environment.last_failure = label
        if self.on_progress and label not in self.plan.repeated:
            self.note_progress(label, 1.0)
