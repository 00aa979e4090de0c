"""Runs a workflow now, for a caller who waits. Every protocol does that through this file."""

from collections.abc import Awaitable, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Any

from aifu_server.concurrency.cancellation import CancelScope, CancelScopes
from aifu_server.concurrency.tasks import Tasks, shutting_down
from aifu_server.engine.dataflow.driver import run_once
from aifu_server.model.errors import Busy, ModuleTimedOut
from aifu_server.model.sinks import Collector, OnProgress, Render, Sink
from aifu_server.model.traces import Trace
from aifu_server.service.streams import OutputStream, streaming
from aifu_server.service.workflows.modules import Modules
from aifu_server.service.workflows.version import Workflow
from aifu_server.settings import Limits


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
    trace: Trace | None = None
    on_progress: OnProgress | None = None
    counted: bool = True
    """False for the further runs of a request that makes several at once, so that it is one of `waiting_calls`."""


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
        if run.trace:
            collector.trace = run.trace
        with self._admit(run):
            await self._exchange(run, collector)
        return collector.outputs

    def stream(self, run: Run) -> AbstractAsyncContextManager[OutputStream]:
        """Returns a block in which each message can be read as it is made. Leaving the block cancels the run."""

        async def produce(sink: Sink) -> None:
            with self._admit(run):
                await self._exchange(run, sink)

        return streaming(OutputStream(run.workflow.graph.outputs, run.render, stateful=False), produce)

    def _exchange(self, run: Run, sink: Sink) -> Awaitable[None]:
        plan = self._modules.plan(run.workflow)
        return run_once(self._tasks, run.owner, plan, run.inputs, sink, run.on_progress, False, run.counted)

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
