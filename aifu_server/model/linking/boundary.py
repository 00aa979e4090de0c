"""Infers the details of a workflow's ports from the modules connected to them, and adds the channels' converters."""

from collections import Counter, deque
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import pairwise

from aifu_server.model.datatypes import Mismatch
from aifu_server.model.datatypes.walk import chain
from aifu_server.model.descriptions.description import Description, End
from aifu_server.model.descriptions.short import UNTYPED
from aifu_server.model.graph import BOUNDARY, Feed, Graph, Node, Port, Source
from aifu_server.model.linking.annotations import passes_as_it_is
from aifu_server.model.linking.budget import Budget
from aifu_server.model.linking.flattening import Flat
from aifu_server.model.linking.resolve import Resolved
from aifu_server.model.linking.wiring import PortRef, Wire, mismatch_message
from aifu_server.model.names import fold

Ports = tuple[Port, ...]
_Key = tuple[bool, int]
"""Identifies a port of the workflow as (whether it is an input, its index)."""


def complete_ports(
    description: Description, wires: Sequence[Wire], fixed: Container[PortRef], flat: Flat
) -> tuple[Ports, Ports]:
    """Returns the inputs and the outputs, with the types, media and schemas that the description leaves open."""
    ports = {(True, index): port for index, port in enumerate(description.inputs)}
    ports |= {(False, index): port for index, port in enumerate(description.outputs)}
    for key, other in _counterparts(wires, flat):
        ports[key] = _inferred(ports[key], other)
    _propagate_types(ports, flat)
    inputs = [ports[True, index] for index in range(len(description.inputs))]
    outputs = [ports[False, index] for index in range(len(description.outputs))]
    if description.short or description.declares_module:
        needed = _needed([wire for wire in wires if wire.target not in fixed])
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
    """Yields each workflow port with a port connected to it: first as written, then with nested workflows expanded."""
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


def _inferred(port: Port, other: Port) -> Port:
    if port.type is not UNTYPED and port.type != other.type:
        return port
    schema = other.schema if port.schema is None else port.schema
    return replace(
        port,
        type=other.type,
        media=port.media or other.media,
        schema=schema,
        hint=other.hint if port.type is UNTYPED else port.hint,
        files=port.files or other.files,
        any_rank=port.any_rank or other.any_rank,
    )


def _propagate_types(ports: dict[_Key, Port], flat: Flat) -> None:
    """Copies types along the channels that lead from an input straight to an output."""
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
                ports[other] = _inferred(ports[other], ports[key])
                typed.append(other)


def _needed(wires: Sequence[Wire]) -> set[int]:
    """Returns the inputs that are the only source of a required port. One of several alternatives is not needed."""
    sources: dict[PortRef, set[PortRef]] = {}
    for wire in wires:
        if not wire.target_port.optional:
            sources.setdefault(wire.target, set()).add(wire.source)
    return {each.port for found in sources.values() if len(found) == 1 for each in found if each.part == BOUNDARY}


def with_converters(graph: Graph, resolved: Resolved, places: dict[str, str], budget: Budget) -> Graph:
    """Checks every type that a value passes through, and gives each channel its converter."""

    def converted(source: Source, node: Node | None, target: Port) -> Source:
        producer = None if source.node == BOUNDARY else graph.nodes[source.node]
        origin = producer.signature.outputs[source.port] if producer else graph.inputs[source.port]
        types = [each for each in (origin.type, *source.via, target.type) if each is not UNTYPED]
        direct = producer and node and set(source.via) <= {origin.type, target.type} and passes_as_it_is(origin, target)
        if direct or (len(set(types)) <= 1 and origin.type is not UNTYPED and target.type is not UNTYPED):
            return replace(source, via=()) if source.via else source
        declared = bool(source.via) or (not resolved.description.short and not (producer and node))
        budget.spend_on_text(sum(len(each.text) for each in source.via))
        steps = []
        for before, after in pairwise(types):
            step = budget.conversion(before, after, declared)
            if isinstance(step, Mismatch):
                message = mismatch_message(_name(producer, origin), before, _name(node, target), after)
                budget.spend(len(resolved.channels) // 8)
                resolved.faults.add("type-mismatch", message, _place(resolved, places, producer, origin, node, target))
            elif step:
                steps.append(step)
        return replace(source, convert=reduce(chain, steps) if steps else None)

    def feeds(node: Node | None, ports: Ports, given: tuple[Feed, ...]) -> tuple[Feed, ...]:
        pairs = zip(ports, given, strict=True)
        return tuple(tuple(converted(source, node, port) for source in feed) for port, feed in pairs)

    nodes = tuple(replace(node, feeds=feeds(node, node.signature.inputs, node.feeds)) for node in graph.nodes)
    return replace(graph, nodes=nodes, results=feeds(None, graph.outputs, graph.results))


def _name(node: Node | None, port: Port) -> str:
    return f"{node.label}.{port.name}" if node else port.name


def _place(
    resolved: Resolved, places: dict[str, str], producer: Node | None, origin: Port, node: Node | None, target: Port
) -> str:
    """Returns the place of the channel between two ports, or of a part if they meet through a nested workflow."""

    def means(end: End, owner: Node | None, port: Port) -> bool:
        label = resolved.parts[end.part].label if end.part >= 0 else None
        return label == (owner and owner.label) and fold(end.port) == fold(port.name)

    direct = (c.place for c in resolved.channels if means(c.source, producer, origin) and means(c.target, node, target))
    return next(direct, None) or next((places[each.label] for each in (node, producer) if each), "")
