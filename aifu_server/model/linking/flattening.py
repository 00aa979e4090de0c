"""Copies the nodes of each part into one list, and follows every channel through the parts' boundaries."""

import graphlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import count, groupby

from aifu_server.model.datatypes import DataType
from aifu_server.model.descriptions.limits import MAX_CHANNELS, MAX_CONVERSIONS, MAX_NAME, at_most
from aifu_server.model.graph import BOUNDARY, Feed, Node, Port, Source
from aifu_server.model.linking.effort import Effort
from aifu_server.model.linking.pieces import Piece
from aifu_server.model.linking.survey import Plan
from aifu_server.model.linking.wiring import Socket, Wire
from aifu_server.model.names import quote

_LABEL_END = MAX_NAME // 2 - 8


@dataclass
class Flat:
    """A graph in the making: not yet in order, and without converters."""

    nodes: list[Node] = field(default_factory=list)
    results: list[Feed] = field(default_factory=list)
    places: dict[str, str] = field(default_factory=dict)
    """By a node's label, where in the file its part is."""


class Flattening:
    def __init__(self, plan: Plan, pieces: Sequence[Piece | None], wires: Sequence[Wire], effort: Effort) -> None:
        self._plan, self._effort = plan, effort
        self._pieces = {index: piece for index, piece in enumerate(pieces) if piece}
        self._offsets: dict[int, int] = {}
        self._into: dict[Socket, list[Wire]] = {}
        self._feeds: dict[Socket, Feed] = {}
        total = 0
        for index, piece in self._pieces.items():
            self._offsets[index], total = total, total + len(piece.graph.nodes)
        for wire in wires:
            self._into.setdefault(wire.target, []).append(wire)

    def flat(self) -> Flat:
        for socket in self._sockets_in_order():
            self._feeds[socket] = self._merge(
                source for wire in self._into.get(socket, ()) for source in self._sources(wire)
            )
        flat = Flat(results=[self._feeds.get(Socket(BOUNDARY, port), ()) for port in range(len(self._outputs))])
        channels = sum(map(len, flat.results))
        for index, piece in self._pieces.items():
            part = self._plan.parts[index]
            for node in piece.graph.nodes:
                label = _unique(part.label if piece.single else f"{part.label}/{node.label}", flat.places)
                feeds = tuple(self._merge(self._from_outside(index, feed)) for feed in node.feeds)
                flat.nodes.append(Node(label, node.signature, feeds))
                flat.places[label] = part.place
                channels += sum(map(len, feeds))
        at_most(MAX_CHANNELS, channels, "channels once nested workflows are expanded", "")
        return flat

    @property
    def _outputs(self) -> Sequence[Port]:
        return self._plan.description.outputs

    def _sockets_in_order(self) -> list[Socket]:
        """A part may pass an input straight to an output, so what feeds that input must be known first."""
        needs: dict[Socket, list[Socket]] = {}
        for socket, wires in self._into.items():
            needs[socket] = []
            for part, port in (wire.source for wire in wires if wire.source.part != BOUNDARY):
                feed = self._pieces[part].graph.results[port]
                self._effort.spend(len(feed))
                needs[socket] += [Socket(part, source.port) for source in feed if source.node == BOUNDARY]
        try:
            return list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            part = self._plan.parts[error.args[1][0].part]
            message = f"Channels run in a circle through {quote(part.label)} without meeting a module. Remove one."
            self._plan.faults.add("cycle", message, part.place)
            return []

    def _sources(self, wire: Wire) -> Iterable[Source]:
        part, port = wire.source
        if part == BOUNDARY:
            return [Source(BOUNDARY, port, via=wire.channel.via)]
        piece = self._pieces[part]
        via = (*_declared(piece, piece.graph.outputs[port]), *wire.channel.via)
        sources = self._from_outside(part, piece.graph.results[port])
        return [_continued(source, via, wire.channel.delayed) for source in sources]

    def _from_outside(self, part: int, feed: Feed) -> Iterable[Source]:
        """A feed within a part, as the workflow around it sees it."""
        piece = self._pieces[part]
        for source in feed:
            if source.node != BOUNDARY:
                yield Source(self._offsets[part] + source.node, source.port, source.delayed, via=source.via)
                continue
            outside = self._feeds.get(Socket(part, source.port), ())
            self._effort.spend(len(outside))
            via = (*_declared(piece, piece.graph.inputs[source.port]), *source.via)
            yield from (_continued(each, via, delayed=False) for each in outside)

    def _merge(self, sources: Iterable[Source]) -> Feed:
        """The workflow's own inputs first. A source that comes again could never win, so it is dropped."""
        distinct: dict[tuple[int, int, bool], Source] = {}
        for source in sources:
            distinct.setdefault((source.node, source.port, source.delayed), source)
        return tuple(sorted(distinct.values(), key=lambda source: source.node != BOUNDARY))


def _declared(piece: Piece, port: Port) -> tuple[DataType, ...]:
    return (port.type,) if piece.declared else ()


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
