"""Works out, once per workflow, the form in which each channel carries its values."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

from aifu_server.engine.calls.module import Module
from aifu_server.engine.loading.native import Form, Native
from aifu_server.model.datatypes.files import File, MemoryFile, each_file
from aifu_server.model.datatypes.tensors import Tensor
from aifu_server.model.datatypes.walk import Fault, Step, chain
from aifu_server.model.errors import Malformed
from aifu_server.model.graph import BOUNDARY, Feed, Graph, Port, Source
from aifu_server.model.linking import passes_as_it_is

_IN_WORKERS = ("process", "ray")


class Handover:
    """Finds the channels that carry Python values as they are, and converts the values on all others."""

    def __init__(self, graph: Graph, modules: Sequence[Module]) -> None:
        self._graph = graph
        self._options = [module.options for module in modules]
        self._channels: dict[tuple[int, int], list[tuple[Source, int | None, Port]]] = {}
        """By output: each channel from it, with the node that it leads to (None for the workflow) and that port."""
        for node, ports, feeds in self._targets():
            for port, feed in zip(ports, feeds, strict=True):
                for source in feed:
                    self._channels.setdefault((source.node, source.port), []).append((source, node, port))
        self.forms = [
            tuple(self._form(index, port) for port in range(len(node.signature.outputs)))
            for index, node in enumerate(graph.nodes)
        ]
        """For each node, the form of each output."""
        *fed, results = (
            tuple(self._converted(feed, node, port) for port, feed in zip(ports, feeds, strict=True))
            for node, ports, feeds in self._targets()
        )
        nodes = tuple(replace(node, feeds=feeds) for node, feeds in zip(graph.nodes, fed, strict=True))
        self.graph = replace(graph, nodes=nodes, results=results)
        """The graph, with converters that give each consumer the form it needs."""

    def _targets(self) -> list[tuple[int | None, Sequence[Port], Sequence[Feed]]]:
        nodes = [(index, node.signature.inputs, node.feeds) for index, node in enumerate(self._graph.nodes)]
        return [*nodes, (None, self._graph.outputs, self._graph.results)]

    def _origin(self, source: Source) -> Port:
        graph = self._graph
        return (graph.inputs if source.node == BOUNDARY else graph.nodes[source.node].signature.outputs)[source.port]

    def _is_direct(self, source: Source, node: int | None, target: Port) -> bool:
        between_modules = source.node != BOUNDARY and node is not None
        return between_modules and not source.convert and passes_as_it_is(self._origin(source), target)

    def _form(self, producer: int, port: int) -> Form | None:
        channels = self._channels.get((producer, port), [])
        origin = self._graph.nodes[producer].signature.outputs[port]
        direct = [
            (source, node or 0, target) for source, node, target in channels if self._is_direct(source, node, target)
        ]
        if origin.hint is None or (channels and not direct):
            return None
        saved = any(source.saved for source, _, _ in direct)
        # Saved state that holds the author's classes keeps a plain value too, which outlives changes to them.
        fallback = saved and (origin.type.is_json or "{" in origin.type.text)
        leaves = any(self._options[node].runs in _IN_WORKERS for node in (producer, *(node for _, node, _ in direct)))
        once = not any(self._may_read_again(*channel) for channel in direct)
        plain = fallback or len(direct) < len(channels)
        return Form(plain, leaves or (saved and not fallback), len(direct) if once else 0, bool(channels))

    def _may_read_again(self, source: Source, node: int, target: Port) -> bool:
        options = self._options[node]
        for_each_item = not target.stream and self._graph.nodes[node].scope != self._graph.scope_of(source)
        return bool(source.saved or for_each_item or options.batch or options.retries)

    def _converted(self, feed: Feed, node: int | None, target: Port) -> Feed:
        def converted(source: Source) -> Source:
            steps: list[Step] = []
            origin, direct = self._origin(source), self._is_direct(source, node, target)
            if source.node != BOUNDARY and self.forms[source.node][source.port] and not direct:
                steps.append(_plain)
            if origin.any_rank and not (direct or target.any_rank or target.type.is_tensor):
                steps.append(partial(_with_one_axis, origin))
            if origin.files and (step := self._file_step(source, node, target)):
                steps.append(partial(_on_files, step))
            steps += [source.convert] if source.convert else []
            return replace(source, convert=reduce(chain, steps)) if steps else source

        return tuple(map(converted, feed))

    def _file_step(self, source: Source, node: int | None, target: Port) -> Callable[[File], Any] | None:
        if source.convert or (node is not None and not target.files):
            return lambda file: file.whole()
        if node is None:
            return lambda file: file.kept()
        to_ray = self._options[node].runs == "ray" and (
            source.node == BOUNDARY or self._options[source.node].runs != "ray"
        )
        return (lambda file: MemoryFile(file.whole(), file.suffix)) if to_ray else None


def _plain(value: Any) -> Any:
    return value.plain if type(value) is Native else value


def _with_one_axis(origin: Port, value: Any) -> Any:
    if isinstance(value, Tensor):
        origin.type.encode(value)  # which refuses it, and names the cure
    return value


def _on_files(step: Callable[[File], Any], value: Any) -> Any:
    try:
        return each_file(step, value)
    except Fault as fault:
        raise Malformed(f"It is too large: {fault.reason}.") from None
