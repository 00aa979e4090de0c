"""A workflow that runs in this process with no server and no journal, for `aifu run` and for tests."""

import asyncio
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from aifu_server.engine.calls.module import Module
from aifu_server.engine.calls.runtime import Runtime
from aifu_server.engine.dataflow.exchange import Environment, Exchange, Outlet
from aifu_server.engine.dataflow.plan import Plan
from aifu_server.engine.loading.inspection import Shape, read_shape
from aifu_server.engine.loading.options import Options, options_for
from aifu_server.engine.loading.store import Origin
from aifu_server.home import Home
from aifu_server.model.descriptions import read_description
from aifu_server.model.errors import Misconfigured
from aifu_server.model.graph import Graph, Port
from aifu_server.model.linking import alone
from aifu_server.model.names import fold
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.settings import ModuleSettings, Settings


def description_file(word: str) -> Path | None:
    """The file that a word means, if it is not the name of a workflow."""
    path = Path(word).expanduser()
    return path if path.suffix.lower() in (".json", ".toml") or "/" in word else None


def existing_catalogue(home: Home, settings: Settings) -> Catalogue:
    """A mistyped home must not be taken for an empty one, which would run the examples."""
    if not home.root.is_dir():
        raise Misconfigured(f"There is no folder {home.root}. The home is the one that holds store/.")
    return Catalogue.load(home, settings)


@dataclass(frozen=True)
class Recipe:
    """A graph, and the code of its modules by folded name."""

    graph: Graph
    modules: Mapping[str, tuple[Shape, Origin | None, Options]]
    settings: Settings

    @classmethod
    def of_workflow(cls, word: str, catalogue: Catalogue, settings: Settings) -> "Recipe":
        """By its name, or from a description file."""
        if path := description_file(word):
            description = read_description(path.read_bytes(), file_name=path.name)
            graph = catalogue.link(description.renamed(description.name or path.stem))
        else:
            graph = catalogue.shared(word).graph
        keys = {fold(node.signature.name) for node in graph.nodes}
        return cls(graph, {key: (*catalogue.store.found[key], catalogue.options[key]) for key in keys}, settings)

    @classmethod
    def of_code(cls, code: Any) -> "Recipe":
        """Another process could not load code that is in no store, so a thread stands in for it."""
        shape = read_shape(code)
        options = options_for(
            shape, ModuleSettings(runs=None if shape.declaration.runs in (None, "loop") else "thread")
        )
        return cls(alone(shape.signature), {fold(shape.signature.name): (shape, None, options)}, Settings())


class LocalInstance:
    """Keeps state from one exchange to the next. Make it on the loop that it will run on."""

    def __init__(self, recipe: Recipe, settings: Mapping[str, Any] | None = None) -> None:
        """`settings` are laid over those of each module."""
        self._runtime = Runtime(recipe.settings)
        self._modules = {
            key: Module(self._runtime, shape, origin, replace(own, settings={**own.settings, **(settings or {})}))
            for key, (shape, origin, own) in recipe.modules.items()
        }
        used = [self._modules[fold(node.signature.name)] for node in recipe.graph.nodes]
        self._plan = Plan(recipe.graph, used, recipe.settings.limits.queue_bytes)
        self._environment = Environment("local")
        self._alone = asyncio.Lock() if self._plan.stateful else nullcontext()

    async def exchange(self, inputs: Mapping[Port, Any], outlet: Outlet) -> None:
        """Takes plain values. Raises the first failure, which leaves the state as it was."""
        async with self._alone:
            values = [inputs.get(port) for port in self._plan.graph.inputs]
            exchange = Exchange(self._plan, self._environment, values, outlet)
            await exchange.run()
            if exchange.failure is not None:
                raise exchange.failure
            self._environment.saved = exchange.saved

    async def aclose(self) -> None:
        try:
            # A call that ignores its cancellation must not keep the caller here.
            if not self._runtime.running:
                await self._plan.release(self._environment.key, self._environment.saved)
        finally:
            self._runtime.closing = True
            await self._runtime.close()
            await asyncio.gather(*(module.placement.close() for module in self._modules.values()))
