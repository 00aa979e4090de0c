"""Copies the nodes of each part into one list, and follows every channel through the parts' boundaries."""

import graphlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count, groupby

from aifu_server.model.datatypes import DataType
from aifu_server.model.descriptions.limits import MAX_CHANNELS, MAX_CONVERSIONS, MAX_NAME, at_most
from aifu_server.model.errors import Malformed
from aifu_server.model.graph import BOUNDARY, Feed, Node, Port, Source
from aifu_server.model.linking.budget import Budget
from aifu_server.model.linking.resolve import Resolved
from aifu_server.model.linking.subgraphs import Subgraph
from aifu_server.model.linking.values import Fixed
from aifu_server.model.linking.wiring import PortRef, Wire
from aifu_server.model.names import quote

_LABEL_END = MAX_NAME // 2 - 8
_FIXED = -3
"""Stands for the node of a source that is a fixed value, until the value has reached a module."""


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
        self,
        resolved: Resolved,
        subgraphs: Sequence[Subgraph | None],
        wires: Sequence[Wire],
        values: Mapping[PortRef, Fixed],
        budget: Budget,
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
        self._fixed: list[Fixed] = []
        self._last = {ref: self._source_of(fixed) for ref, fixed in values.items()}
        for ref in values:
            self._into.setdefault(ref, [])

    def flat(self) -> Flat:
        for ref in self._inputs_in_order():
            sources = [source for wire in self._into.get(ref, ()) for source in self._sources(wire)]
            self._feeds[ref] = self._merge([*sources, *self._last.get(ref, ())])
        flat = Flat(results=[self._result(port) for port in range(len(self._outputs))])
        channels = sum(map(len, flat.results))
        for index, subgraph in self._subgraphs.items():
            part = self._resolved.parts[index]
            for node in subgraph.graph.nodes:
                label = _unique(part.label if subgraph.single else f"{part.label}/{node.label}", flat.places)
                uploaded = self._resolved.description.uploaded if subgraph.single else node.uploaded
                flat.nodes.append(self._copy(index, replace(node, label=label, uploaded=uploaded)))
                flat.places[label] = part.place
                channels += sum(map(len, flat.nodes[-1].feeds))
        at_most(MAX_CHANNELS, channels, "channels once nested workflows are expanded", "")
        return flat

    def _copy(self, part: int, node: Node) -> Node:
        """Returns a part's node with the sources and fixed values that it has in the enclosing workflow."""
        feeds, values = [], {}
        for index, (port, inner) in enumerate(zip(node.signature.inputs, node.feeds, strict=True)):
            sources = list(self._from_outside(part, inner))
            if index in node.values:
                place = self._resolved.parts[part].place
                sources += self._source_of(Fixed(f"{node.label}.{port.name}", place, port, node.values[index]))
            feed = self._merge(sources)
            if feed and feed[-1].node == _FIXED:
                fixed, via, feed = self._fixed[feed[-1].port], feed[-1].via, feed[:-1]
                try:
                    values[index] = fixed.at(port, via, self._budget)
                except Malformed as error:
                    self._refuse(fixed, error.detail)
            feeds.append(feed)
        return replace(node, feeds=tuple(feeds), values=values, scope=())

    def _result(self, port: int) -> Feed:
        feed = self._feeds.get(PortRef(BOUNDARY, port), ())
        if not feed or feed[-1].node != _FIXED:
            return feed
        self._refuse(self._fixed[feed[-1].port], f"It would go to the output {quote(self._outputs[port].name)} unused.")
        return feed[:-1]

    def _source_of(self, fixed: Fixed) -> list[Source]:
        self._fixed.append(fixed)
        return [Source(_FIXED, len(self._fixed) - 1)]

    def _refuse(self, fixed: Fixed, why: str) -> None:
        self._resolved.faults.add("bad-value", f"The value for {quote(fixed.name)} does not fit. {why}", fixed.place)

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
        """Builds a feed with the workflow's own inputs first, and without the sources that could never win."""
        distinct: dict[tuple[int, int, bool], Source] = {}
        for source in sources:
            distinct.setdefault((source.node, source.port, source.delayed), source)
        feed = sorted(distinct.values(), key=lambda source: source.node != BOUNDARY)
        return tuple(feed[: next((index + 1 for index, each in enumerate(feed) if each.node == _FIXED), None)])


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
