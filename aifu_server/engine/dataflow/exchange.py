"""Passes one set of inputs through a plan."""

import asyncio
from collections.abc import Callable, Sequence
from contextvars import copy_context
from pathlib import Path
from typing import Any, Protocol

from aifu_server import scratch
from aifu_server.concurrency.offload import in_thread
from aifu_server.concurrency.signal import Signal
from aifu_server.engine.calls.stats import CallStats
from aifu_server.engine.dataflow.carries import Carry
from aifu_server.engine.dataflow.pipes import Pipe
from aifu_server.model.errors import AifuError
from aifu_server.model.graph import Graph
from aifu_server.model.sinks import OnProgress, Sink

PENDING: Any = object()
"""Marks a cell whose value is not known yet. A known cell holds a plain value, None for no message, or an error."""

Saved = dict[str, bytes]
"""An instance's state: the saved fields of each class by its label, and the values that cycles and gates keep."""


class InstanceContext:
    """Holds what the exchanges of one instance share."""

    __slots__ = ("fatal", "id", "key", "last_failure", "owner", "paused", "resumed", "saved", "stats")

    def __init__(
        self, key: str, saved: Saved | None = None, *, counts: bool = False, owner: str = "", id: str | None = None
    ) -> None:
        self.owner = owner
        self.id = id
        """The id by which clients know the instance. A run has none."""
        self.key = key
        self.saved = saved or {}
        self.paused = False
        self.resumed = Signal()
        self.stats: dict[str, CallStats] | None = {} if counts else None
        self.last_failure: str | None = None
        """The label of the module that failed last."""
        self.fatal: str | None = None
        """Why the instance must not go on after the exchange that has just failed."""


class Step(Protocol):
    """Does one part of an exchange's work. A plan's steps are shared by all its exchanges."""

    async def run(self, exchange: "Exchange") -> None: ...


class Saver(Protocol):
    """Saves values for later exchanges."""

    def save(self, exchange: "Exchange") -> None: ...


class ExchangePlan(Protocol):
    """The part of a `Plan` that an exchange reads."""

    graph: Graph
    stateful: bool
    isolates_failures: bool
    has_files: bool
    congested: dict[str, Signal]
    branches: list[list[Step]]
    pipes: list[tuple[int, int | None]]
    """The arguments of each `Pipe`."""
    carries: list[Carry]
    pending_cells: list[Any]
    """`PENDING` for each cell after those of the inputs."""
    repeated: set[str]
    """The labels of the nodes that run once for each item of a stream."""

    @property
    def gates(self) -> Sequence[Saver]: ...


class Exchange:
    """Holds the values, streams and state of one pass through a plan, and owns the calls that it makes."""

    queued = False
    """True if it has been accepted and no caller waits for it, so that it waits for an outage to pass."""
    folder: Path | None = None
    """Takes the files of its calls, if they have any."""
    on_item: Callable[[range, Sequence[Any]], None] | None = None
    """Is told of each item that a stream's step gives, with that step's cells. Only a traced exchange has it."""

    def __init__(self, plan: ExchangePlan, instance: InstanceContext, inputs: Sequence[Any], sink: Sink) -> None:
        self.plan = plan
        self.instance = instance
        self.account = instance.owner
        self.sink = sink
        self.context = copy_context()
        """The context of the request that caused it, for logs and traces."""
        self.cells = [*inputs, *plan.pending_cells]
        self.pipes = [Pipe(*arguments) for arguments in plan.pipes] if plan.pipes else []
        self.saved = dict(instance.saved) if plan.stateful else instance.saved
        """The instance's state after this exchange, for the caller to store."""
        self.cancelled = False
        self.failure: AifuError | None = None
        """The first failure. `keeps_state` tells whether `saved` stands all the same."""
        self.on_progress: OnProgress | None = None
        """Is called, on any thread, with the share of the modules' work that is done."""
        self.on_held: Callable[[], None] | None = None
        """Is called when the exchange starts to wait for a client to resume the instance or to read."""
        self.held: dict[str, Any] = {}
        """What each module's gate holds, by label."""
        self._waiters: dict[int, Signal] = {}
        self._progress: dict[str, float] = {}

    async def run(self) -> None:
        """Runs the plan's branches to their end. If cancelled, it tells the running calls and starts no more."""
        plan = self.plan
        for carry in plan.carries:
            self.cells[carry.target] = carry.take(self.saved)
        if plan.has_files:
            self.folder = scratch.new_folder()
        try:
            if len(plan.branches) == 1:
                for step in plan.branches[0]:
                    await step.run(self)
            else:
                async with asyncio.TaskGroup() as group:
                    for branch in plan.branches:
                        group.create_task(self._run_branch(branch))
            for carry in plan.carries:
                value = self.cells[carry.source]
                if value is not None and value is not PENDING and self.failure is None:
                    carry.save(self.saved, value)
            for gate in plan.gates:
                if self.keeps_state:
                    gate.save(self)
        except BaseException:
            self.cancelled = True
            raise
        finally:
            if self.folder:
                await asyncio.shield(in_thread(scratch.remove, self.folder))

    async def _run_branch(self, branch: Sequence[Step]) -> None:
        for step in branch:
            await step.run(self)

    def set(self, cells: range, values: Sequence[Any]) -> None:
        """Fills the cells, and wakes the branches that wait for them."""
        self.cells[cells.start : cells.stop] = values
        if self._waiters:
            for cell in cells:
                if cell in self._waiters:
                    self._waiters[cell].fire()

    async def known(self, cell: int) -> Any:
        """Waits until the cell is filled, and returns its value."""
        if self.cells[cell] is PENDING:
            await self._waiters.setdefault(cell, Signal()).wait()
        return self.cells[cell]

    def fail(self, error: AifuError) -> AifuError:
        """Records the error if it is the first, and returns it."""
        if self.failure is None:
            self.failure = error
        return error

    def finish(self, port: int, result: Any) -> None:
        try:
            self.sink.finish(port, result)
        except AifuError as error:
            self.sink.finish(port, self.fail(error))

    @property
    def keeps_state(self) -> bool:
        return self.failure is None or self.plan.isolates_failures

    @property
    def has_inputs(self) -> bool:
        return any(value is not None for value in self.cells[: len(self.plan.graph.inputs)])

    @property
    def exchanges(self) -> "Sequence[Exchange]":
        return (self,)

    @property
    def paused(self) -> bool:
        """Is True while the instance is paused, and while the account must first read the answers that it has."""
        return self.instance.paused or self.account in self.plan.congested

    async def unpaused(self) -> None:
        while self.paused:
            if self.on_held:
                self.on_held()
            await (self.instance.resumed if self.instance.paused else self.plan.congested[self.account]).wait()

    def report_progress(self, label: str, fraction: float, by_module: bool = True) -> None:
        if self.on_progress:
            self._progress = progress = {**self._progress, label: fraction}
            self.on_progress(sum(progress.values()) / len(self.plan.graph.nodes), by_module)

    def record_call(self, label: str, seconds: float, failed: bool) -> None:
        stats = self.instance.stats
        if stats is not None:
            (stats.get(label) or stats.setdefault(label, CallStats())).add(seconds, failed)
            if failed:
                self.instance.last_failure = label
        if self.on_progress and label not in self.plan.repeated:
            self.report_progress(label, 1.0, by_module=False)
