"""Holds the rules of continuous mode: what an input reaches, when a module runs, and what it keeps meanwhile."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from aifu_server.engine.dataflow.carries import SavedValue
from aifu_server.engine.dataflow.exchange import PENDING, Exchange
from aifu_server.engine.dataflow.steps import InputEdge, InputEdges, first_value
from aifu_server.engine.loading.native import Native
from aifu_server.model.errors import AifuError, ModuleFailed
from aifu_server.model.graph import BOUNDARY, Graph, Node, OnDegraded


def reaches(graph: Graph) -> list[int]:
    """Returns what each input reaches, as a set of bits: first the outputs, then the inputs, then the nodes.

    Two exchanges that have no bit in common cannot affect each other.
    """
    first_node = len(graph.outputs) + len(graph.inputs)
    found = [1 << bit for bit in range(first_node + len(graph.nodes))]
    readers = [(first_node + index, feed) for index, node in enumerate(graph.nodes) for feed in node.feeds]
    no_outputs = -1 << len(graph.outputs)  # what a cycle brings back shows on them only in a later exchange
    edges = [
        (
            len(graph.outputs) + source.port if source.node == BOUNDARY else first_node + source.node,
            reader,
            no_outputs if source.delayed else -1,
        )
        for reader, feed in [*enumerate(graph.results), *reversed(readers)]
        for source in feed
    ]
    before: list[int] = []
    while found != before:  # only a cycle takes more than one round
        before = list(found)
        for start, reader, mask in edges:
            found[start] |= found[reader] & mask
    return found[len(graph.outputs) : first_node]


def with_kept_channels(graph: Graph) -> Graph:
    """Marks the channels whose value may be needed in a later exchange than the one that brings it."""

    def marked(node: Node) -> Node:
        ports = node.signature.inputs
        fed = {index for index, feed in enumerate(node.feeds) if not all(source.delayed for source in feed)}
        awaited = {index for index in fed if not ports[index].optional and index not in node.values}
        # A required input is needed when another brings a message, and an optional one while another has had none.
        kept = {i for i in fed if not ports[i].stream and (awaited if ports[i].optional else fed) - {i}}
        feeds = (tuple(replace(each, kept=index in kept) for each in feed) for index, feed in enumerate(node.feeds))
        return replace(node, feeds=tuple(feeds))

    return replace(graph, nodes=tuple(map(marked, graph.nodes)))


@dataclass(slots=True)
class _Held:
    """Holds what one module keeps, in the course of one exchange."""

    values: dict[int, Any] = field(default_factory=dict)
    changed: set[int] = field(default_factory=set)


class Gate:
    """Decides whether a message makes one module run, and keeps the module's inputs for its later calls."""

    def __init__(
        self, graph: Graph, index: int, fixed: Mapping[int, InputEdge], cycles: Mapping[int, InputEdges]
    ) -> None:
        """`fixed` has the node's fixed values, and `cycles` the outputs that come back to it, both by input."""
        node = graph.nodes[index]
        self._label = node.label
        self._ports = node.signature.inputs
        self._fixed = fixed
        self._cycles = cycles
        self._on_degraded: OnDegraded | None = graph.on_degraded
        self._required = [number for number, port in enumerate(self._ports) if not (port.optional or number in fixed)]
        fed_by_others = any(source.node not in (BOUNDARY, index) for feed in node.feeds for source in feed)
        self._needs_no_message = not (self._required or fed_by_others)
        self.stopped_key = f"{node.label} is stopped"
        """Is in the state once `StopAIM` has stopped the module."""
        self.kept = {
            number: SavedValue(f"{node.label} <- {self._ports[number].name}", self._ports[number])
            for number, feed in enumerate(node.feeds)
            if any(source.saved for source in feed)
        }
        self._mixed = {
            number
            for number in self.kept
            for source in node.feeds[number]
            if source.node != BOUNDARY
            and graph.nodes[source.node].signature.outputs[source.port].type != self._ports[number].type
        }
        """The inputs whose Python values may come with a plain value of another type."""

    def _held(self, exchange: Exchange) -> _Held:
        held: _Held | None = exchange.held.get(self._label)
        if held is None:
            saved = dict(exchange.saved)
            found = ((number, kept.take(saved)) for number, kept in self.kept.items())
            held = exchange.held[self._label] = _Held({number: each for number, each in found if each is not None})
        return held

    def opens(self, exchange: Exchange, brought: Sequence[Any]) -> bool:
        """Returns whether the module runs, given what has just come to each input, or None."""
        if self.stopped_key in exchange.saved:
            return False
        if all(value is None for value in brought):
            return self._needs_no_message and not exchange.has_inputs
        return all(brought[number] is not None or number in self._held(exchange).values for number in self._required)

    def admit(self, exchange: Exchange, brought: Sequence[Any], iterators: Mapping[int, int]) -> list[Any] | None:
        """Takes what has just come, and returns the values for a call, or None. Raises an upstream error.

        `iterators` has the pipe of each iterator input.
        """
        error = next((value for value in brought if isinstance(value, AifuError)), None)
        if error and not exchange.plan.isolates_failures:
            raise error
        values = [None if isinstance(value, AifuError) else value for value in brought]
        opens = self.opens(exchange, values)
        if self.kept and (opens or any(value is not None for value in values)):
            held = self._held(exchange)
            for number in self.kept:
                if values[number] is not None and number not in iterators:
                    held.values[number] = values[number]
                    held.changed.add(number)
                if opens and (value := held.values.get(number)) is not None:
                    if number in iterators:
                        exchange.pipes[iterators[number]].put((), value)
                    values[number] = True if number in iterators else value
                    if self._ports[number].optional:
                        del held.values[number]
                        held.changed.add(number)
        if not opens:
            if error:
                raise error
            return None
        for number, edge in self._fixed.items():
            if values[number] is None:
                values[number] = first_value(exchange, (edge,))
        return values

    def failed(self, exchange: Exchange, error: AifuError) -> None:
        """Acts on `OnDegraded`. A module that rejects its input has not failed."""
        if isinstance(error, ModuleFailed) and self._on_degraded == "StopAIM":
            exchange.saved[self.stopped_key] = b"stopped"
        elif isinstance(error, ModuleFailed) and self._on_degraded == "StopModule":
            exchange.instance.fatal = f"{error.detail} The description's OnDegraded is StopModule."

    def save(self, exchange: Exchange) -> None:
        """Puts what has changed into the exchange's state, with what the module's cycles have brought back."""
        for number, edges in self._cycles.items():
            made = tuple(edge for edge in edges if not isinstance(exchange.cells[edge.index], AifuError))
            value = first_value(exchange, made)
            if value is not None and value is not PENDING and not isinstance(value, AifuError):
                self._held(exchange).values[number] = value
                self._held(exchange).changed.add(number)
        held = exchange.held.get(self._label)
        for number in held.changed if held else ():
            kept, value = self.kept[number], self._held(exchange).values.get(number)
            for key in kept.keys_in(exchange.saved):
                del exchange.saved[key]
            if type(value) is Native and number in self._mixed:
                value = Native(value.take(), 1)
            kept.save(exchange.saved, value)
