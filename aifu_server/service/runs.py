"""Runs a workflow now, for a caller who waits. Every protocol does that through this file."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from aifu_server.concurrency.cancellation import CancelScope, CancelScopes
from aifu_server.concurrency.signal import Signal
from aifu_server.concurrency.tasks import Tasks, shutting_down
from aifu_server.engine.dataflow.driver import run_once
from aifu_server.model.errors import AifuError, Busy, ModuleTimedOut
from aifu_server.model.graph import Port
from aifu_server.model.sinks import Collector, Render, rendered
from aifu_server.service.workflows.modules import Modules
from aifu_server.service.workflows.version import Workflow
from aifu_server.settings import Limits

_ITEMS_AHEAD = 8


@dataclass(slots=True)
class Run:
    """Describes one exchange that needs no instance and stores nothing."""

    owner: str
    """An account's id, or `GATEWAY:USER`."""
    workflow: Workflow
    inputs: Sequence[Any]
    """A plain value, or None, for each input port."""
    render: Render
    seconds: float | None = None
    """After this long the run is cancelled, with `ModuleTimedOut`."""
    most_at_once: int | None = None
    """The run is refused, with `Busy`, if its owner is waiting for this many already."""


class Output(NamedTuple):
    """Holds one rendered message of an output port."""

    port: Port
    value: Any


class Runs:
    """Admits runs, and ends them at their deadline, when their caller leaves, or when the server stops."""

    def __init__(self, tasks: Tasks, modules: Modules, waits: CancelScopes, limits: Limits) -> None:
        self._tasks = tasks
        self._modules = modules
        self._waits = waits
        self._limits = limits

    async def call(self, run: Run) -> dict[str, Any]:
        """Returns the outputs by port: a list for a stream, nothing for a skipped one. Raises the first failure."""
        collector = Collector(run.workflow.graph.outputs, run.render, self._limits.queue_bytes)
        with self._admit(run):
            await run_once(self._tasks, self._modules.plan(run.workflow), run.inputs, collector)
        return collector.outputs

    @asynccontextmanager
    async def stream(self, run: Run) -> AsyncIterator[AsyncIterator[Output]]:
        """Yields an iterator that gives each message as it is made, and then raises the first failure, if any.

        A slow reader holds the workflow's streams back. Leaving the block cancels the run.
        """
        outputs = _OutputStream(run)

        async def produce() -> None:
            with self._admit(run):
                await run_once(self._tasks, self._modules.plan(run.workflow), run.inputs, outputs)

        task = asyncio.create_task(produce())
        task.add_done_callback(outputs.end)
        try:
            yield outputs
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)

    def _admit(self, run: Run) -> CancelScope:
        """Returns the scope in which the run may go ahead, or raises why it may not."""
        if self._tasks.closing:
            raise shutting_down()
        if run.most_at_once is not None and self._waits.count(run.owner) >= run.most_at_once:
            raise Busy(f"This caller is at [limits] jobs ({run.most_at_once}). Let a call finish first.")
        scope = self._waits.open(run.owner)
        if run.seconds is not None:
            late = ModuleTimedOut(f"The workflow did not finish within {run.seconds:g} s.")
            scope.timer = self._tasks.clock.call_later(run.seconds, scope.cancel, late)
        return scope


class _OutputStream:
    """Takes a run's outputs as a sink, and gives them out as an iterator."""

    def __init__(self, run: Run) -> None:
        self._ports = run.workflow.graph.outputs
        self._render = run.render
        self._ready: deque[Output] = deque()
        self._changed = Signal()
        self._ended: asyncio.Task[None] | None = None

    async def send(self, port: int, value: Any) -> None:
        while len(self._ready) >= _ITEMS_AHEAD:
            await self._changed.wait()
        self.finish(port, value)

    def finish(self, port: int, result: Any) -> None:
        if result is not None and not isinstance(result, AifuError):
            self._ready.append(Output(self._ports[port], rendered(self._render, self._ports[port], result)))
            self._changed.fire()

    def end(self, task: "asyncio.Task[None]") -> None:
        self._ended = task
        self._changed.fire()

    def __aiter__(self) -> "_OutputStream":
        return self

    async def __anext__(self) -> Output:
        while not self._ready:
            if self._ended:
                self._ended.result()
                raise StopAsyncIteration
            await self._changed.wait()
        self._changed.fire()
        return self._ready.popleft()
