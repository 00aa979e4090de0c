"""Copies the nodes of each part into one list, and follows every channel through the parts' boundaries."""

import graphlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import count, groupby

from aifu_server.model.datatypes import DataType
from aifu_server.model.descriptions.limits import MAX_CHANNELS, MAX_CONVERSIONS, MAX_NAME, at_most
from aifu_server.model.graph import BOUNDARY, Feed, Node, Port, Source
from aifu_server.model.linking.budget import Budget
from aifu_server.model.linking.resolve import Resolved
from aifu_server.model.linking.subgraphs import Subgraph
from aifu_server.model.linking.wiring import PortRef, Wire
from aifu_server.model.names import quote

_LABEL_END = MAX_NAME // 2 - 8


@dataclass
class Flat:
    """Holds a graph's nodes before they are put in order and their channels get converters."""

    nodes: list[Node] = field(default_factory=list)
    results: list[Feed] = field(default_factory=list)
    places: dict[str, str] = field(default_factory=dict)
    """Maps each node's label to the place of its part in the file."""


class Flattening:
    """Expands the parts of one description into a `Flat`."""

    def __init__(
        self, resolved: Resolved, subgraphs: Sequence[Subgraph | None], wires: Sequence[Wire], budget: Budget
    ) -> None:
        self._resolved, self._budget = resolved, budget
        self._subgraphs = {index: subgraph for index, subgraph in enumerate(subgraphs) if subgraph}
        self._offsets: dict[int, int] = {}
        self._into: dict[PortRef, list[Wire]] = {}
        self._feeds: dict[PortRef, Feed] = {}
        total = 0
        for index, subgraph in self._subgraphs.items():
            self._offsets[index], total = total, total + len(subgraph.graph.nodes)
        for wire in wires:
            self._into.setdefault(wire.target, []).append(wire)

    def flat(self) -> Flat:
        for ref in self._inputs_in_order():
            self._feeds[ref] = self._merge(source for wire in self._into.get(ref, ()) for source in self._sources(wire))
        flat = Flat(results=[self._feeds.get(PortRef(BOUNDARY, port), ()) for port in range(len(self._outputs))])
        channels = sum(map(len, flat.results))
        for index, subgraph in self._subgraphs.items():
            part = self._resolved.parts[index]
            for node in subgraph.graph.nodes:
                label = _unique(part.label if subgraph.single else f"{part.label}/{node.label}", flat.places)
                feeds = tuple(self._merge(self._from_outside(index, feed)) for feed in node.feeds)
                flat.nodes.append(Node(label, node.signature, feeds))
                flat.places[label] = part.place
                channels += sum(map(len, feeds))
        at_most(MAX_CHANNELS, channels, "channels once nested workflows are expanded", "")
        return flat

    @property
    def _outputs(self) -> Sequence[Port]:
        return self._resolved.description.outputs

    def _inputs_in_order(self) -> list[PortRef]:
        """Sorts the channels' targets so that a part's input comes before any port that the part passes it on to."""
        needs: dict[PortRef, list[PortRef]] = {}
        for ref, wires in self._into.items():
            needs[ref] = []
            for part, port in (wire.source for wire in wires if wire.source.part != BOUNDARY):
                feed = self._subgraphs[part].graph.results[port]
                self._budget.spend(len(feed))
                needs[ref] += [PortRef(part, source.port) for source in feed if source.node == BOUNDARY]
        try:
            return list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            part = self._resolved.parts[error.args[1][0].part]
            message = f"Channels run in a circle through {quote(part.label)} without meeting a module. Remove one."
            self._resolved.faults.add("cycle", message, part.place)
            return []

    def _sources(self, wire: Wire) -> Iterable[Source]:
        part, port = wire.source
        if part == BOUNDARY:
            return [Source(BOUNDARY, port, via=wire.channel.via)]
        subgraph = self._subgraphs[part]
        via = (*_declared(subgraph, subgraph.graph.outputs[port]), *wire.channel.via)
        sources = self._from_outside(part, subgraph.graph.results[port])
        return [_continued(source, via, wire.channel.delayed) for source in sources]

    def _from_outside(self, part: int, feed: Feed) -> Iterable[Source]:
        """Translates a feed inside a part into sources of the enclosing workflow."""
        subgraph = self._subgraphs[part]
        for source in feed:
            if source.node != BOUNDARY:
                yield Source(self._offsets[part] + source.node, source.port, source.delayed, via=source.via)
                continue
            outside = self._feeds.get(PortRef(part, source.port), ())
            self._budget.spend(len(outside))
            via = (*_declared(subgraph, subgraph.graph.inputs[source.port]), *source.via)
            yield from (_continued(each, via, delayed=False) for each in outside)

    def _merge(self, sources: Iterable[Source]) -> Feed:
        """Builds a feed with the workflow's own inputs first. A repeated source could never win, so it is dropped."""
        distinct: dict[tuple[int, int, bool], Source] = {}
        for source in sources:
            distinct.setdefault((source.node, source.port, source.delayed), source)
        return tuple(sorted(distinct.values(), key=lambda source: source.node != BOUNDARY))


def _declared(subgraph: Subgraph, port: Port) -> tuple[DataType, ...]:
    return (port.type,) if subgraph.declared else ()


def _continued(source: Source, via: tuple[DataType, ...], delayed: bool) -> Source:
    if not via and not delayed:
        return source
    types = tuple(each for each, _ in groupby((*source.via, *via)))
    at_most(MAX_CONVERSIONS, len(types), "changes of type on one channel", "")
    return Source(source.node, source.port, source.delayed or delayed, via=types)


def _unique(label: str, taken: dict[str, str]) -> str:
    if len(label) > MAX_NAME - 8:
        label = f"{label[:_LABEL_END]}…{label[-_LABEL_END:]}"
    if label not in taken:
        return label
    return next(other for number in count(2) if (other := f"{label}#{number}") not in taken)
