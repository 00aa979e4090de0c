"""Runs the catalogue's modules, and plans workflows on them."""

import asyncio
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from aifu_server.concurrency.tasks import Tasks
from aifu_server.engine.calls.module import Module
from aifu_server.engine.calls.runtime import Runtime
from aifu_server.engine.calls.stats import BOUNDS
from aifu_server.engine.dataflow.plan import Plan
from aifu_server.model.calls import CallReport
from aifu_server.model.names import fold
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.service.workflows.version import Workflow
from aifu_server.settings import Settings


class ModuleReport(NamedTuple):
    """Describes a module's calls since the server started."""

    name: str
    durations: dict[float, int]
    """The finished calls, by the upper bound of their seconds."""
    seconds: float
    failures: int
    running: int
    waiting: int
    trouble: str | None


class Modules:
    """Holds the server's one runtime, and each module on it."""

    def __init__(self, tasks: Tasks, settings: Settings, catalogue: Catalogue) -> None:
        self._runtime = Runtime(settings, tasks)
        self.memory = self._runtime.memory
        self._by_key = {
            key: Module(self._runtime, spec, origin, catalogue.options[key])
            for key, (spec, origin) in catalogue.store.found.items()
        }

    def plan(self, workflow: Workflow) -> Plan:
        """Returns the workflow's plan, which is made at its first use."""
        if workflow._plan is None:
            modules = [self._by_key[fold(node.signature.name)] for node in workflow.graph.nodes]
            workflow._plan = Plan(workflow.graph, modules, self._runtime.settings.limits.queue_bytes)
        return workflow._plan

    def troubles(self) -> dict[str, str]:
        """Returns the modules that cannot run at present, and why."""
        return {each.name: trouble for each in self._by_key.values() if (trouble := each.trouble())}

    def reports(self) -> list[ModuleReport]:
        running = Counter(call.module for call in list(self._runtime.running))
        return [
            ModuleReport(
                name=each.name,
                durations=dict(zip((*BOUNDS, float("inf")), each.stats.buckets, strict=True)),
                seconds=each.stats.seconds,
                failures=each.stats.failures,
                running=running[each],
                waiting=each.waiting,
                trouble=each.trouble(),
            )
            for each in self._by_key.values()
        ]

    def name_accounts(self, name_of: Callable[[str], str | None]) -> None:
        """Sets the function that gives `Context.account` from an account's id."""
        self._runtime.account_name = name_of

    def not_warm(self) -> dict[str, str | None]:
        """Returns the modules with `warm` that cannot take calls, each with its failure, or None while it loads."""
        warmed = (each for each in self._by_key.values() if each.spec.declaration.warm)
        return {each.name: each.trouble() for each in warmed if each.placement.cold}

    def observe(self, observer: Callable[[CallReport], None] | None) -> None:
        """Sets the function that is told of each finished call, on any thread."""
        self._runtime.observer = observer

    def busy(self) -> bool:
        """Returns True if any call is running or about to, and does not wait for a client."""
        running = any(not call.suspended for call in list(self._runtime.running))
        return running or any(module.waiting for module in self._by_key.values())

    async def close(self) -> None:
        await asyncio.gather(*(module.close() for module in self._by_key.values()))
