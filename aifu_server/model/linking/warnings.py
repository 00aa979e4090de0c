"""Finds what is suspect in a linked workflow, which its description alone does not show."""

from collections.abc import Iterator
from functools import reduce
from itertools import combinations, count
from operator import and_
from typing import NamedTuple

from aifu_server.model.descriptions.description import Channel, Description
from aifu_server.model.descriptions.faults import Fault, Faults
from aifu_server.model.graph import BOUNDARY, Feed, Graph, Source
from aifu_server.model.linking.finding import PortNames
from aifu_server.model.names import quote

_MOST_COMPARED = 256


def warnings_of(description: Description, graph: Graph) -> list[Fault]:
    """Returns the description's warnings, less those that linking has cleared, and those that linking has found."""
    alternatives, channels = _Alternatives(graph), {channel.place: channel for channel in description.channels}
    kept = [
        warning
        for warning in description.warnings
        if warning.code != "fan-in"
        or warning.place not in channels
        or not alternatives.harmless(description, channels[warning.place])
    ]
    found = Faults(description.line_of)
    for name in graph.unfed:
        found.add("unfed-input", f"Nothing feeds the required input {quote(name)}, so its module never runs.")
    for name in graph.overruled:
        message = f"The Depth, Overflow, MaxAge and OnDegraded of {quote(name)} are ignored, since it is nested."
        found.add("ignored-key", message)
    for node in graph.nodes if graph.continuous and graph.inputs else ():
        if all(source.delayed for feed in node.feeds for source in feed):
            found.add("unfed-input", f"No input reaches {quote(node.label)}, so in continuous mode none runs it.")
    read = {
        source.node for feed in (*graph.results, *(f for node in graph.nodes for f in node.feeds)) for source in feed
    }
    connected = {end.part for channel in description.channels for end in (channel.source, channel.target)}
    places = {part.label: part.place for index, part in enumerate(description.parts) if index in connected}
    for index, node in enumerate(graph.nodes):
        if node.label not in places:
            continue
        if node.signature.outputs and index not in read:
            found.add("unconnected", f"No channel takes an output of {quote(node.label)}.", places[node.label])
        if node.signature.inputs and not any(node.feeds) and not node.values:
            found.add("unfed-input", f"Nothing feeds any input of {quote(node.label)}.", places[node.label])
    return [*kept, *found.all()]


class _Choices(NamedTuple):
    """Says which branches must have been taken for a value to exist, and which cannot. Each branch is one bit."""

    taken: int = 0
    untaken: int = 0


class _Alternatives:
    """Works out which channels into one port cannot both have a value."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._outputs = PortNames(graph.outputs)
        self._choices: list[list[_Choices]] = []
        bits = count()
        for node in graph.nodes:
            taken = untaken = 0
            for index, (port, feed) in enumerate(zip(node.signature.inputs, node.feeds, strict=True)):
                if feed and not (port.optional or port.stream or index in node.values):
                    taken |= reduce(and_, (self._of(source).taken for source in feed))
                    untaken |= reduce(and_, (self._of(source).untaken for source in feed))
            own = {port: 1 << next(bits) for port in node.signature.branches}
            all_own = sum(own.values())
            self._choices.append(
                [
                    _Choices(taken | own[port], untaken | all_own ^ own[port])
                    if port in own
                    else _Choices(taken, untaken)
                    for port in range(len(node.signature.outputs))
                ]
            )

    def harmless(self, description: Description, channel: Channel) -> bool:
        """Returns True if no value on the channels to this channel's target can hide another."""
        feeds = list(self._feeds(description, channel))
        return bool(feeds) and all(map(self._exclusive, feeds))

    def _feeds(self, description: Description, channel: Channel) -> Iterator[Feed]:
        end = channel.target
        if end.part == BOUNDARY:
            if (output := self._outputs.find(end.port)) is not None:
                yield self._graph.results[output]
            return
        label = description.parts[end.part].label
        for node in self._graph.nodes:
            if node.label == label or node.label.startswith(f"{label}/"):
                ports = node.signature.inputs
                named = PortNames(ports).find(end.port) if node.label == label else None
                for index in range(len(ports)) if named is None else [named]:
                    yield () if ports[index].stream else node.feeds[index]  # an iterator takes all its channels

    def _exclusive(self, feed: Feed) -> bool:
        pairs = combinations(map(self._of, feed), 2)
        return len(feed) <= _MOST_COMPARED and all(a.taken & b.untaken or b.taken & a.untaken for a, b in pairs)

    def _of(self, source: Source) -> _Choices:
        return _Choices() if source.node == BOUNDARY or source.delayed else self._choices[source.node][source.port]
