"""What a workflow's own ports learn from the modules behind them, and the converters on its channels."""

from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from aifu_server.model.datatypes import Mismatch
from aifu_server.model.descriptions.description import Description, End
from aifu_server.model.descriptions.short import UNTYPED
from aifu_server.model.graph import BOUNDARY, Feed, Graph, Node, Port, Source
from aifu_server.model.linking.effort import Converter, Effort
from aifu_server.model.linking.flattening import Flat
from aifu_server.model.linking.survey import Plan
from aifu_server.model.linking.wiring import Socket, Wire, mismatch_message
from aifu_server.model.names import fold

Ports = tuple[Port, ...]
_Key = tuple[bool, int]
"""Whether a port of the workflow is an input, and its index."""


def complete_ports(description: Description, wires: Sequence[Wire], flat: Flat) -> tuple[Ports, Ports]:
    """The inputs and the outputs."""
    ports = {(True, index): port for index, port in enumerate(description.inputs)}
    ports |= {(False, index): port for index, port in enumerate(description.outputs)}
    for key, other in _counterparts(wires, flat):
        ports[key] = _learn(ports[key], other)
    _spread(ports, flat)
    inputs = [ports[True, index] for index in range(len(description.inputs))]
    outputs = [ports[False, index] for index in range(len(description.outputs))]
    if description.short or description.declares_module:
        needed = _needed(wires)
        inputs = [replace(port, optional=port.optional or index not in needed) for index, port in enumerate(inputs)]
    return (numbered(inputs), numbered(outputs)) if description.short else (tuple(inputs), tuple(outputs))


def numbered(ports: Sequence[Port]) -> Ports:
    seen: Counter[str] = Counter()
    result = []
    for port in ports:
        seen[port.type.names[0]] += 1
        result.append(replace(port, number=seen[port.type.names[0]]))
    return tuple(result)


def _counterparts(wires: Sequence[Wire], flat: Flat) -> Iterator[tuple[_Key, Port]]:
    """The ports at the other end of the channels: as written, and then past any nested workflow's boundary."""
    for wire in wires:
        if wire.source.part == BOUNDARY and wire.target.part != BOUNDARY:
            yield (True, wire.source.port), wire.target_port
        elif wire.target.part == BOUNDARY and wire.source.part != BOUNDARY:
            yield (False, wire.target.port), wire.source_port
    for node in flat.nodes:
        for port, feed in zip(node.signature.inputs, node.feeds, strict=True):
            yield from (((True, source.port), port) for source in feed if source.node == BOUNDARY)
    for index, feed in enumerate(flat.results):
        for source in feed:
            if source.node != BOUNDARY:
                yield (False, index), flat.nodes[source.node].signature.outputs[source.port]


def _learn(port: Port, other: Port) -> Port:
    if port.type is not UNTYPED and port.type != other.type:
        return port
    schema = other.schema if port.schema is None else port.schema
    return replace(port, type=other.type, media=port.media or other.media, schema=schema)


def _spread(ports: dict[_Key, Port], flat: Flat) -> None:
    """Types travel along the channels that lead from an input straight to an output."""
    neighbours: dict[_Key, list[_Key]] = {}
    for index, feed in enumerate(flat.results):
        for source in (each for each in feed if each.node == BOUNDARY):
            neighbours.setdefault((True, source.port), []).append((False, index))
            neighbours.setdefault((False, index), []).append((True, source.port))
    typed = deque(key for key in neighbours if ports[key].type is not UNTYPED)
    while typed:
        key = typed.popleft()
        for other in neighbours[key]:
            if ports[other].type is UNTYPED:
                ports[other] = _learn(ports[other], ports[key])
                typed.append(other)


def _needed(wires: Sequence[Wire]) -> set[int]:
    """The inputs that are the only source of something required. One of several alternatives may be left out."""
    sources: dict[Socket, set[Socket]] = {}
    for wire in wires:
        if not wire.target_port.optional:
            sources.setdefault(wire.target, set()).add(wire.source)
    return {each.port for found in sources.values() if len(found) == 1 for each in found if each.part == BOUNDARY}


def with_converters(graph: Graph, plan: Plan, places: dict[str, str], effort: Effort) -> Graph:
    """Checks the whole way of every value, and gives each channel its converter."""

    def converted(source: Source, node: Node | None, target: Port) -> Source:
        giver = None if source.node == BOUNDARY else graph.nodes[source.node]
        origin = giver.signature.outputs[source.port] if giver else graph.inputs[source.port]
        types = [each for each in (origin.type, *source.via, target.type) if each is not UNTYPED]
        if len(set(types)) <= 1 and origin.type is not UNTYPED and target.type is not UNTYPED:
            return replace(source, via=()) if source.via else source
        declared = bool(source.via) or (not plan.description.short and not (giver and node))
        effort.spend_on_text(sum(len(each.text) for each in source.via))
        steps = []
        for before, after in pairwise(types):
            step = effort.conversion(before, after, declared)
            if isinstance(step, Mismatch):
                message = mismatch_message(_name(giver, origin), before, _name(node, target), after)
                effort.spend(len(plan.channels) // 8)
                plan.faults.add("type-mismatch", message, _place(plan, places, giver, origin, node, target))
            elif step:
                steps.append(step)
        return replace(source, convert=_in_turn(steps))

    def feeds(node: Node | None, ports: Ports, given: tuple[Feed, ...]) -> tuple[Feed, ...]:
        pairs = zip(ports, given, strict=True)
        return tuple(tuple(converted(source, node, port) for source in feed) for port, feed in pairs)

    nodes = tuple(replace(node, feeds=feeds(node, node.signature.inputs, node.feeds)) for node in graph.nodes)
    return replace(graph, nodes=nodes, results=feeds(None, graph.outputs, graph.results))


def _name(node: Node | None, port: Port) -> str:
    return f"{node.label}.{port.name}" if node else port.name


def _place(
    plan: Plan, places: dict[str, str], giver: Node | None, origin: Port, node: Node | None, target: Port
) -> str:
    """The channel that joins the two ports, or if they are joined through a nested workflow, a part at one end."""

    def means(end: End, owner: Node | None, port: Port) -> bool:
        label = plan.parts[end.part].label if end.part >= 0 else None
        return label == (owner and owner.label) and fold(end.port) == fold(port.name)

    direct = (c.place for c in plan.channels if means(c.source, giver, origin) and means(c.target, node, target))
    return next(direct, None) or next((places[each.label] for each in (node, giver) if each), "")


def _in_turn(steps: list[Converter]) -> Converter | None:
    if len(steps) <= 1:
        return steps[0] if steps else None

    def convert(value: Any) -> Any:
        for step in steps:
            value = step(value)
        return value

    return convert
