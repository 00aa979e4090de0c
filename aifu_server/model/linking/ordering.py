"""Puts nodes in running order: drops those that can never run, closes cycles, and works out the streams."""

import heapq
from collections.abc import Iterable, Sequence
from dataclasses import replace

from aifu_server.model.descriptions.faults import Faults
from aifu_server.model.graph import BOUNDARY, Feed, Node, Scope, Source
from aifu_server.model.linking.flattening import Flat
from aifu_server.model.names import quote

_Edges = list[list[tuple[int, bool]]]
"""Lists each node's neighbours, with whether the channel between them leads to an optional input."""

_SHOWN = 8


def without_unfed(flat: Flat) -> Flat:
    """Drops the nodes that can never run, because they need a nested workflow's unconnected optional input."""
    left = [[len(feed) for feed in node.feeds] for node in flat.nodes]
    readers: list[list[tuple[int, int]]] = [[] for _ in flat.nodes]
    unfed = set()
    for index, node in enumerate(flat.nodes):
        for port, feed in enumerate(node.feeds):
            if node.signature.inputs[port].optional or port in node.values:
                continue
            if not feed:
                unfed.add(index)
            for source in (each for each in feed if each.node != BOUNDARY):
                readers[source.node].append((index, port))
    unvisited = list(unfed)
    while unvisited:
        for index, port in readers[unvisited.pop()]:
            left[index][port] -= 1
            if not left[index][port] and index not in unfed:
                unfed.add(index)
                unvisited.append(index)
    return _rearranged(flat, [index for index in range(len(flat.nodes)) if index not in unfed]) if unfed else flat


def in_order(flat: Flat, faults: Faults) -> Flat:
    """Sorts the nodes topologically. It breaks a cycle by delaying the optional inputs of the node reached first."""
    before: _Edges = [[] for _ in flat.nodes]
    after: _Edges = [[] for _ in flat.nodes]
    for index, node in enumerate(flat.nodes):
        for port, feed in zip(node.signature.inputs, node.feeds, strict=True):
            for source in feed:
                if source.node != BOUNDARY and not (source.delayed and port.optional):
                    before[index].append((source.node, port.optional))
                    after[source.node].append((index, port.optional))
    ranks = _ranks(flat.nodes, before, after)
    waiting = [len(edges) for edges in before]
    required = [sum(not optional for _, optional in edges) for edges in before]

    def priority(index: int) -> tuple[int, tuple[int, int], int]:
        return (2 if required[index] else 1, ranks[index], index) if waiting[index] else (0, (0, 0), index)

    queue = sorted(map(priority, range(len(flat.nodes))))
    order: dict[int, None] = {}
    while queue:
        index = heapq.heappop(queue)[2]
        if index in order:
            continue
        if required[index]:
            heapq.heappush(queue, priority(index))
            index = _report_cycle(index, before, order, flat, faults)
        order[index] = None
        for other, optional in after[index]:
            waiting[other] -= 1
            required[other] -= not optional
            heapq.heappush(queue, priority(other))
    return _rearranged(flat, list(order), close_cycles=True)


def _ranks(nodes: Sequence[Node], before: _Edges, after: _Edges) -> dict[int, tuple[int, int]]:
    """Ranks the nodes for breaking cycles: upstream cycles first (Kosaraju), and within one, from the inputs on."""

    def distance(index: int) -> int:
        inputs = zip(nodes[index].signature.inputs, nodes[index].feeds, strict=True)
        fed = [port.optional for port, feed in inputs if any(source.node == BOUNDARY for source in feed)]
        return 0 if not before[index] else 1 + all(fed) + (not fed)

    seen: set[int] = set()
    starts = sorted(range(len(nodes)), key=distance)
    flow = [index for start in starts for index in _postorder(start, after, seen)][::-1]
    positions = {index: position for position, index in enumerate(flow)}
    seen.clear()
    return {index: (positions[start], positions[index]) for start in flow for index in _postorder(start, before, seen)}


def _postorder(start: int, edges: _Edges, seen: set[int]) -> Iterable[int]:
    """Yields the unseen nodes depth first, each after all those that it leads to."""
    path = [] if start in seen else [(start, iter(edges[start]))]
    seen.add(start)
    while path:
        following = next((index for index, _ in path[-1][1] if index not in seen), None)
        if following is None:
            yield path.pop()[0]
        else:
            seen.add(following)
            path.append((following, iter(edges[following])))


def _report_cycle(start: int, before: _Edges, done: dict[int, None], flat: Flat, faults: Faults) -> int:
    """Reports a cycle of required inputs at or upstream of `start`, and returns one of its nodes."""
    path: dict[int, int] = {}
    while start not in path:
        path[start] = len(path)
        start = next(index for index, optional in before[start] if not optional and index not in done)
    labels = [flat.nodes[index].label for index in (start, *reversed(list(path)[path[start] :]))]
    shown = " -> ".join(map(quote, labels[:_SHOWN])) + (" -> …" if len(labels) > _SHOWN else "")
    message = f"The cycle {shown} could never start. A cycle must close at an optional input."
    faults.add("cycle", message, flat.places[labels[0]])
    return start


def _rearranged(flat: Flat, order: list[int], *, close_cycles: bool = False) -> Flat:
    new = {BOUNDARY: BOUNDARY} | {old: index for index, old in enumerate(order)}

    def moved(feed: Feed, reader: int, optional: bool) -> Feed:
        sources: dict[tuple[int, int, bool], Source] = {}
        for source in (each for each in feed if each.node in new):
            node = new[source.node]
            delayed = (source.delayed and optional and node != BOUNDARY) or (close_cycles and node >= reader)
            sources.setdefault((node, source.port, delayed), Source(node, source.port, delayed, via=source.via))
        return tuple(sources.values())

    nodes = []
    for index, node in enumerate(flat.nodes[old] for old in order):
        inputs = zip(node.signature.inputs, node.feeds, strict=True)
        nodes.append(replace(node, feeds=tuple(moved(feed, index, port.optional) for port, feed in inputs)))
    return Flat(nodes, [moved(feed, len(order), False) for feed in flat.results], flat.places)


def with_scopes(flat: Flat, faults: Faults) -> tuple[Node, ...]:
    """Returns the nodes with their scopes, and reports the streams that a node cannot combine."""
    nodes: list[Node] = []
    gives: list[Scope] = []
    for index, node in enumerate(flat.nodes):
        streams = [
            (port.name, gives[source.node])
            for port, feed in zip(node.signature.inputs, node.feeds, strict=True)
            for source in feed
            if not port.stream and source.node != BOUNDARY and not source.delayed and gives[source.node]
        ]
        scope = max((each for _, each in streams), key=len, default=())
        if streams and any(port.stream for port in node.signature.inputs):
            message = (
                f"{quote(node.label)} takes an iterator and so runs once, but its plain input {quote(streams[0][0])} "
                f"gets the stream of {quote(nodes[streams[0][1][-1]].label)}. Make that input an iterator too."
            )
            faults.add("streams", message, flat.places[node.label])
            scope = ()
        # Scopes form a tree, so one is a prefix of another if its last generator is in the right position.
        elif unrelated := next((each for _, each in streams if scope[len(each) - 1] != each[-1]), None):
            message = (
                f"The streams of {quote(nodes[scope[-1]].label)} and {quote(nodes[unrelated[-1]].label)} meet in plain "
                f"inputs of {quote(node.label)}, and their items cannot be paired. Collect one in an iterator input."
            )
            faults.add("streams", message, flat.places[node.label])
        nodes.append(replace(node, scope=scope))
        gives.append((*scope, index) if node.signature.generator else scope)
    return tuple(nodes)
