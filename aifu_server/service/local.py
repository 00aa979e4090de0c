"""Runs a workflow in this process with no server and no journal, for `aifu run` and for tests."""

import asyncio
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from aifu_server import scratch
from aifu_server.concurrency.tasks import Tasks
from aifu_server.engine.calls.module import Module
from aifu_server.engine.calls.runtime import Runtime
from aifu_server.engine.dataflow.driver import Driver
from aifu_server.engine.dataflow.exchange import InstanceContext
from aifu_server.engine.dataflow.plan import Plan
from aifu_server.engine.loading.inspection import inspect_module
from aifu_server.engine.loading.options import Options, options_for
from aifu_server.engine.loading.spec import ModuleSpec
from aifu_server.engine.loading.store import Origin
from aifu_server.home import Home
from aifu_server.model.bundles import for_port
from aifu_server.model.descriptions import read_description
from aifu_server.model.errors import Conflict, Misconfigured, Refused
from aifu_server.model.graph import Graph, Port
from aifu_server.model.linking import alone, objects_at_ports
from aifu_server.model.names import fold
from aifu_server.model.sinks import Sink
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.settings import ModuleSettings, Settings


def description_file(word: str) -> Path | None:
    """Returns the file that a word names, or None if it is the name of a workflow."""
    path = Path(word).expanduser()
    return path if path.suffix.lower() in (".json", ".toml") or "/" in word else None


def existing_catalogue(home: Home, settings: Settings) -> Catalogue:
    """Loads a home that exists. A mistyped one must not be taken for an empty one, which would run the examples."""
    if not home.root.is_dir():
        raise Misconfigured(f"There is no folder {home.root}. The home is the one that holds store/.")
    return Catalogue.load(home, settings)


@dataclass(frozen=True)
class LocalWorkflow:
    """Holds a graph, and the code of its modules by folded name."""

    graph: Graph
    modules: Mapping[str, tuple[ModuleSpec, Origin | None, Options]]
    settings: Settings
    continuous: bool = False
    """Its exchanges follow the rules of continuous mode."""

    @classmethod
    def of_workflow(cls, word: str | bytes, catalogue: Catalogue, settings: Settings) -> "LocalWorkflow":
        """Finds a workflow by its name, or links it from a description's file or bytes."""
        if isinstance(word, bytes):
            description = read_description(word)
            workflow = catalogue.link(description.renamed(description.name or "unnamed"))
        elif path := description_file(word):
            description = read_description(path.read_bytes(), file_name=path.name)
            workflow = catalogue.link(description.renamed(description.name or path.stem))
        else:
            workflow = catalogue.shared(word)
        graph = workflow.graph
        keys = {fold(node.signature.name) for node in graph.nodes}
        modules = {key: (*catalogue.store.found[key], catalogue.options[key]) for key in keys}
        return cls(graph, modules, settings, workflow.continuous_by_default)

    @classmethod
    def of_code(cls, code: Any) -> "LocalWorkflow":
        """Makes a workflow of one function or class. It runs in this process, since no other could import it."""
        spec = inspect_module(code)
        if causes := objects_at_ports(alone(spec.signature)):
            raise Refused(f"Module {spec.signature.name!r} cannot run on its own. {causes[0]}")
        options = options_for(spec, ModuleSettings(runs=None if spec.declaration.runs in (None, "loop") else "thread"))
        return cls(alone(spec.signature), {fold(spec.signature.name): (spec, None, options)}, Settings())


class LocalInstance:
    """Keeps state from one exchange to the next. Make it on the loop that it will run on."""

    def __init__(self, workflow: LocalWorkflow, settings: Mapping[str, Any] | None = None) -> None:
        """`settings` are laid over those of each module."""
        scratch.keep_files_in(None, sys.maxsize)
        self._runtime = Runtime(workflow.settings, Tasks())
        self._modules = {
            key: Module(self._runtime, spec, origin, replace(own, settings={**own.settings, **(settings or {})}))
            for key, (spec, origin, own) in workflow.modules.items()
        }
        used = [self._modules[fold(node.signature.name)] for node in workflow.graph.nodes]
        plan = Plan(workflow.graph, used, workflow.settings.limits.queue_bytes, workflow.continuous)
        self._driver = Driver(plan, InstanceContext("local"))

    async def exchange(self, inputs: Mapping[Port, Any], sink: Sink) -> None:
        """Runs one exchange on plain values. Raises the first failure, which leaves the state as it was."""
        if reason := self._driver.context.fatal:
            raise Conflict(f"This instance has failed. {reason}")
        await self._driver.run([for_port(port, inputs.get(port)) for port in self._driver.plan.graph.inputs], sink)

    async def aclose(self) -> None:
        try:
            # A call that ignores its cancellation must not keep the caller here.
            if not self._runtime.running:
                await self._driver.close()
        finally:
            await self._runtime.tasks.close()
            await asyncio.gather(*(module.close() for module in self._modules.values()))
