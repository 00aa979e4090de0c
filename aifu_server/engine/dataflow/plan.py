"""Works out, once per workflow, how each of its exchanges runs.

A plan is a set of branches. A branch is a list of steps that one task runs in order, so a linear workflow needs no task
but its caller's. Steps pass single values to each other in numbered cells, and streams in pipes.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from itertools import groupby
from operator import or_
from typing import Any

import orjson

from aifu_server.engine.calls.arguments import UNSAVED
from aifu_server.engine.calls.module import Module
from aifu_server.engine.dataflow.carries import Carry, SavedValue
from aifu_server.engine.dataflow.chaining import chain_threads
from aifu_server.engine.dataflow.continuous import Gate, reaches, with_kept_channels
from aifu_server.engine.dataflow.exchange import PENDING, Saved, Step
from aifu_server.engine.dataflow.handover import Handover
from aifu_server.engine.dataflow.steps import BoundNode, CallStep, Convert, InputEdge, InputEdges, OutputStep
from aifu_server.engine.dataflow.streams import OutputEdge, PushStep, StreamOutputStep, StreamStep
from aifu_server.model.errors import AifuError, Malformed, ModuleFailed, Refused
from aifu_server.model.graph import BOUNDARY, Feed, Graph, Node, Port, Source

EVERYTHING = -1
"""The reach of an exchange that is not confined to a part of its workflow. See `continuous.reaches`."""


class Plan:
    """Holds the steps of one workflow's exchanges, and what callers need to know about its state."""

    def __init__(self, graph: Graph, modules: Sequence[Module], buffer_bytes: int, continuous: bool = False) -> None:
        """Takes the module of each node, and the limit for a stream that must be buffered whole."""
        self.graph = graph
        self.modules = modules
        self.continuous = continuous
        self._buffer_bytes = buffer_bytes
        self._distinct = list(dict.fromkeys(modules))
        self.congested = modules[0].runtime.memory.congested if modules else {}
        self.holds_threads = any(each.spec.signature.generator and each.options.runs != "loop" for each in modules)
        """True if an exchange keeps a thread for as long as its stream is not read."""
        self.has_files = any("file" in module.spec.heavy for module in modules)
        handover = Handover(with_kept_channels(graph) if continuous else graph, modules)
        parts = zip(modules, _remote_outputs(handover.graph, modules), handover.forms, strict=True)
        self.nodes = [BoundNode(index, graph.nodes[index], *part) for index, part in enumerate(parts)]
        self.classes = [node for node in self.nodes if node.module.spec.is_class]
        self.has_objects = bool(self.classes)
        self.saveable = all(node.module.spec.saved_fields is not None for node in self.classes)
        self.repeated = {node.label for node in graph.nodes if node.scope}
        self.window = max([32, *(each.options.replicas * (each.options.batch or 1) for each in modules)])
        """How many exchanges of one instance may overlap: enough to keep any of its modules busy."""
        planner = _Planner(handover.graph, self.nodes, buffer_bytes, continuous)
        self.branches = planner.branches
        self.pipes = planner.pipes
        self.carries = list(planner.carries.values())
        self.pending_cells = [planner.fixed.get(cell, PENDING) for cell in range(len(graph.inputs), planner.cell_count)]
        self.cell_of = planner.cell_of
        self.gates: Sequence[Gate] = planner.gates
        self._saved_values: list[SavedValue] = [*self.carries, *(each for g in self.gates for each in g.kept.values())]
        on_degraded = graph.on_degraded if continuous else None
        self.stateful = graph.stateful or bool(self._saved_values) or on_degraded in ("StopModule", "StopAIM")
        self.isolates_failures = on_degraded in ("StopAIM", "Continue")
        """A module's failure undoes nothing that the others have done in that exchange."""
        self.reaches = reaches(graph) if continuous else [EVERYTHING] * len(graph.inputs)
        limited = (index for index, port in enumerate(graph.inputs) if continuous and port.queue)
        self.exclusive = EVERYTHING if self.stateful else sum(1 << len(graph.outputs) + index for index in limited)
        """What only one exchange at a time may reach. An input's queue has no effect on what has already started."""

    @cached_property
    def as_continuous(self) -> "Plan":
        """Returns the plan of the same workflow for continuous mode."""
        return self if self.continuous else Plan(self.graph, self.modules, self._buffer_bytes, continuous=True)

    def reach_of(self, inputs: Sequence[Any]) -> int:
        """Returns the reach of an exchange that has these inputs."""
        return (
            reduce(or_, (reach for reach, each in zip(self.reaches, inputs, strict=True) if each is not None), 0)
            or EVERYTHING
        )

    def stopped(self, saved: Saved) -> list[str]:
        """Returns the labels of the modules that `StopAIM` has stopped."""
        return [node.label for node, gate in zip(self.nodes, self.gates, strict=False) if gate.stopped_key in saved]

    def admit(self, account: str) -> None:
        """Counts an exchange that a caller waits for, until `leave`. Raises `Busy` if a module has too many."""
        for module in self._distinct:
            if module.awaited.get(account, 0) >= module.most_awaited:
                raise module.too_many_waiting()
        for module in self._distinct:
            module.awaited[account] = module.awaited.get(account, 0) + 1

    def leave(self, account: str) -> None:
        for module in self._distinct:
            if left := module.awaited.pop(account) - 1:
                module.awaited[account] = left

    def outage(self) -> str | None:
        """Returns why queued work must wait for one of the modules, or None if all can take calls."""
        for module in self._distinct:
            if why := module.placement.outage():
                return f"It waits for module {module.name!r}, which is unavailable. {why}"
        return None

    async def available(self) -> None:
        """Waits until no module has an outage."""
        while self.outage():
            for module in self._distinct:
                await module.available()

    def coupled(self, first: int, second: int) -> bool:
        """Returns True if leaving the stream of one output unread may stall the other output."""
        return self.stateful or bool(self._generators[first] & self._generators[second])

    @cached_property
    def _generators(self) -> list[set[int]]:
        """Lists, for each output, the generators upstream of it."""
        above: list[set[int]] = []
        for index, node in enumerate(self.graph.nodes):
            own = {index} if node.signature.generator else set()
            above.append(own.union(*(above[each] for feed in node.feeds for each in _producers(feed))))
        return [{each for producer in _producers(feed) for each in above[producer]} for feed in self.graph.results]

    def has_unsaved_objects(self, saved: Saved) -> bool:
        """Returns True if the state belongs to an object that is no dataclass, and so cannot be restored."""
        return any(saved.get(node.label) == UNSAVED for node in self.classes)

    def incompatibility(self, saved: Saved) -> str | None:
        """Returns why this plan cannot go on from a state that earlier code saved, or None if it can."""
        rest = dict(saved)
        for value in self._saved_values:
            try:
                value.take(rest)
            except Malformed:
                return f"{value.subject} is no {value.port.type}."
        invokers = {node.label: node.module.invoker for node in self.classes}
        for label in rest.keys() - {gate.stopped_key for gate in self.gates}:
            why = invokers[label].incompatibility(saved[label]) if label in invokers else "it no longer has state"
            if why:
                return f"Module {label!r} no longer fits its saved state: {why}."
        return None

    async def close_objects(self, key: str, saved: Saved) -> None:
        """Closes the objects of the instance that has this key."""
        for node in self.classes:
            await node.module.placement.close_object(f"{key}/{node.label}", saved.get(node.label))


class _Planner:
    """Turns a graph into branches, cells and pipes."""

    def __init__(self, graph: Graph, nodes: Sequence[BoundNode], buffer_bytes: int, continuous: bool) -> None:
        self._continuous = continuous
        self.gates: list[Gate] = []
        """Holds one for each node in continuous mode, and else none."""
        self._graph = graph
        self._nodes = nodes
        self._buffer_bytes = buffer_bytes
        self.branches: list[list[Step]] = []
        self.pipes: list[tuple[int, int | None]] = []
        self.carries: dict[tuple[int, int], Carry] = {}
        self.cell_count = len(graph.inputs)
        self.fixed: dict[int, Any] = {}
        """What the cells of fixed values hold from the start."""
        self._cells: list[range] = [self._new_cells(len(node.signature.outputs)) for node in graph.nodes]
        self._steps: list[CallStep | StreamStep] = []
        self._branch_of: list[list[Step]] = []
        self._branch_ends: set[int] = set()
        """Nodes that end a branch, so that a consumer can join it."""
        self._need_stream_end: set[int] = set()
        """Nodes whose results wait for the end of a stream."""
        self._awaited: set[int] = set()
        """Nodes that another branch waits for."""

        results: dict[int, list[int]] = {}
        for port, feed in enumerate(graph.results):
            results.setdefault(max(_producers(feed), default=BOUNDARY), []).append(port)
        for port in results.get(BOUNDARY, ()):
            self._add_output(port)
        for index, node in enumerate(graph.nodes):
            self._add_node(index, node)
            for port in results.get(index, ()):
                self._add_output(port)
        awaited = {self._steps[index] for index in self._awaited}
        self.branches = [chain_threads(branch, awaited) for branch in self.branches]

    def _new_cells(self, count: int) -> range:
        self.cell_count += count
        return range(self.cell_count - count, self.cell_count)

    def _add_node(self, index: int, node: Node) -> None:
        ports = node.signature.inputs
        iterated = [port for port, feed in enumerate(node.feeds) if ports[port].stream and feed]
        fixed = {port: self._fixed_edge(ports[port], value) for port, value in node.values.items()}
        gate = None
        if self._continuous:  # fixed values and cycles start no call, so only the gate reads them
            self.gates.append(gate := Gate(self._graph, index, fixed, self._cycles(node)))
            fed = (tuple(source for source in feed if not source.delayed) for feed in node.feeds)
            node, fixed = replace(node, feeds=tuple(fed)), {}
        producers = _producers(source for feed in node.feeds for source in feed)
        # Making a producer wait would deadlock if this node waits for something that needs the stream's end.
        buffered = len(iterated) > 1 or any(
            self._waits_for_an_end(source)
            for port, feed in enumerate(node.feeds)
            if port not in iterated
            for source in feed
        )
        if (iterated and not node.signature.generator) or producers & self._need_stream_end:
            self._need_stream_end.add(index)
        feeds = [() if port in iterated else self._input_edges(feed, buffered) for port, feed in enumerate(node.feeds)]
        for port, edge in fixed.items():
            feeds[port] += (edge,)
        step: CallStep | StreamStep
        if gate or iterated or node.scope or node.signature.generator:
            iterators = {port: self._merge(node.feeds[port], buffered) for port in iterated}
            step = StreamStep(self._nodes[index], feeds, iterators, self._cells[index], len(node.scope), gate)
        else:
            step = CallStep(self._nodes[index], feeds, self._cells[index])
        branch = self._join(set() if iterated or node.scope else producers)
        others = {producer for producer in producers if self._branch_of[producer] is not branch}
        self._awaited |= others
        if isinstance(step, CallStep):
            step.awaited = [edges for edges, feed in zip(feeds, node.feeds, strict=True) if _producers(feed) & others]
        branch.append(step)
        self._steps.append(step)
        self._branch_of.append(branch)
        if not (node.scope or node.signature.generator):
            self._branch_ends.add(index)

    def _cycles(self, node: Node) -> dict[int, InputEdges]:
        """Returns, by input, where the values that come back to a node are made."""
        closing = {port: [source for source in feed if source.delayed] for port, feed in enumerate(node.feeds)}
        return {
            port: tuple(InputEdge(self._cells[each.node][each.port], self._converter(each)) for each in sources)
            for port, sources in closing.items()
            if sources
        }

    def _fixed_edge(self, port: Port, json: Any) -> InputEdge:
        cell, plain = self._new_cells(1)[0], port.from_json(json)
        if isinstance(plain, str | int | float | bytes):
            self.fixed[cell] = plain
            return InputEdge(cell)
        self.fixed[cell] = orjson.dumps(json)  # each call reads it anew, since a module may change what it gets
        return InputEdge(cell, lambda data: port.from_json(orjson.loads(data)))

    def _waits_for_an_end(self, source: Source) -> bool:
        return not source.delayed and source.node in self._need_stream_end

    def _join(self, producers: set[int]) -> list[Step]:
        """Returns the branch that ends with one of these nodes, or a new one."""
        if ends := producers & self._branch_ends:
            self._branch_ends.remove(max(ends))
            return self._branch_of[max(ends)]
        self.branches.append([])
        return self.branches[-1]

    def _add_after_producers(self, step: Step, feed: Feed) -> None:
        """Appends a quick step to its producers' branch if they share one, or else gives it its own."""
        producers = _producers(feed)
        last = max(producers, default=BOUNDARY)
        if last in self._branch_ends and all(self._branch_of[each] is self._branch_of[last] for each in producers):
            self._branch_of[last].append(step)
        else:
            self._awaited |= producers
            self.branches.append([step])

    def _add_output(self, port: int) -> None:
        feed = self._graph.results[port]
        groups = [tuple(group) for _, group in groupby(feed, self._graph.scope_of)]
        if any(map(self._graph.scope_of, feed)):
            buffered = len(groups) > 1 or (len(feed) > 1 and any(map(self._waits_for_an_end, feed)))
            self._awaited |= _producers(feed)
            self.branches.append([StreamOutputStep(port, [self._input_edges(group, buffered) for group in groups])])
        else:
            self._add_after_producers(OutputStep(port, self._input_edges(feed, buffered=False)), feed)

    def _input_edges(self, feed: Feed, buffered: bool) -> InputEdges:
        edges = []
        for source in feed:
            if depth := len(self._graph.scope_of(source)):
                pipe = self._pipe(1, buffered)
                self._connect(source, pipe, omit_empty=False)
                edges.append(InputEdge(pipe, None, depth))
            else:
                edges.append(InputEdge(self.cell_of(source), self._converter(source)))
        return tuple(edges)

    def _merge(self, feed: Feed, buffered: bool) -> int:
        """Returns a new pipe into which all of an iterator input's channels write."""
        pipe = self._pipe(len(feed), buffered)
        for source in feed:
            if self._graph.scope_of(source):
                self._connect(source, pipe, omit_empty=True)
            else:
                self._add_after_producers(PushStep(self._input_edges((source,), buffered), pipe), (source,))
        return pipe

    def _pipe(self, writers: int, buffered: bool) -> int:
        self.pipes.append((writers, self._buffer_bytes if buffered else None))
        return len(self.pipes) - 1

    def _connect(self, source: Source, pipe: int, omit_empty: bool) -> None:
        producer = self._steps[source.node]
        assert isinstance(producer, StreamStep)
        producer.output_edges.append(OutputEdge(source.port, pipe, self._converter(source), omit_empty))

    def cell_of(self, source: Source) -> int:
        """Returns the cell that holds a channel's value. A channel that closes a cycle gets a cell of its own."""
        if source.node == BOUNDARY:
            return source.port
        cell = self._cells[source.node][source.port]
        if not source.delayed or self._continuous:
            return cell
        if (source.node, source.port) not in self.carries:
            node = self._graph.nodes[source.node]
            port = node.signature.outputs[source.port]
            carry = Carry(f"{node.label} -> {port.name}", port, cell, self._new_cells(1)[0])
            self.carries[source.node, source.port] = carry
        return self.carries[source.node, source.port].target

    def _converter(self, source: Source) -> Convert | None:
        """Returns the channel's conversion, whose errors name the port or module that made the value."""
        convert, graph, nodes = source.convert, self._graph, self._nodes
        if convert is None:
            return None

        def with_source(error: Malformed) -> AifuError:
            if source.node == BOUNDARY:
                name = graph.inputs[source.port].name
                detail = f"The value on port {name!r} does not fit the module that it feeds. {error.detail}"
                return Refused(detail, port=name)
            name = graph.nodes[source.node].signature.outputs[source.port].name
            return nodes[source.node].name_in(
                ModuleFailed(f"Its output {name!r} does not fit its channel. {error.detail}")
            )

        def checked(value: Any) -> Any:
            try:
                return convert(value)
            except Malformed as error:
                raise with_source(error) from None

        return checked


def _producers(sources: Iterable[Source]) -> set[int]:
    return {source.node for source in sources if source.node != BOUNDARY and not source.delayed}


def _remote_outputs(graph: Graph, modules: Sequence[Module]) -> list[frozenset[int]]:
    """Lists, for each node, the outputs that go from one Ray module to others without the server reading them."""
    on_ray = [module.options.runs == "ray" for module in modules]
    needed = {(source.node, source.port) for feed in graph.results for source in feed}
    for node, remote in zip(graph.nodes, on_ray, strict=True):
        sources = (source for feed in node.feeds for source in feed)
        needed |= {(each.node, each.port) for each in sources if not remote or each.convert or each.saved}
    return [
        frozenset(port for port in range(len(node.signature.outputs)) if on_ray[index] and (index, port) not in needed)
        for index, node in enumerate(graph.nodes)
    ]
