"""Works out, once per workflow, how each of its exchanges runs.

A plan is a set of lanes. A lane is a list of steps of which each needs the one before, so it takes one task, and a
workflow without branches takes none beyond its caller's. Steps meet in numbered slots, and streams in pipes.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, pairwise
from typing import Any, Protocol

from aifu_server.engine.calls.invoker import UNSAVED
from aifu_server.engine.calls.module import Module
from aifu_server.engine.dataflow.exchange import PENDING, Exchange, Saved
from aifu_server.engine.dataflow.steps import CallStep, Convert, OutputStep, Tap, Taps, Use
from aifu_server.engine.dataflow.streams import PourStep, Spout, StreamOutputStep, StreamStep
from aifu_server.model.datatypes import DataType
from aifu_server.model.errors import AifuError, Malformed, ModuleFailed, Refused
from aifu_server.model.graph import BOUNDARY, Feed, Graph, Node, Source


class Step(Protocol):
    async def run(self, exchange: Exchange) -> int:
        """Returns how many steps of the lane it has done."""


@dataclass(frozen=True, slots=True)
class Carry:
    """A value that a cycle delivers in the next exchange."""

    key: str
    type: DataType
    source: int
    target: int


class Plan:
    def __init__(self, graph: Graph, modules: Sequence[Module], elastic_bytes: int) -> None:
        """`modules` has the module of each node."""
        self.graph = graph
        self.modules = modules
        self.stateful = graph.stateful
        uses = zip(graph.nodes, modules, _onward(graph, modules), strict=True)
        self.uses = [Use(node.label, module, onward) for node, module, onward in uses]
        self.classes = [use for use in self.uses if use.module.spec.is_class]
        self.has_objects = bool(self.classes)
        self.saveable = all(use.module.spec.saved_fields is not None for use in self.classes)
        self.repeated = {node.label for node in graph.nodes if node.scope}
        self.window = max([32, *(each.options.replicas * (each.options.batch or 1) for each in modules)])
        """How many exchanges of one instance may overlap: enough to keep any of its modules busy."""
        layout = _Layout(graph, self.uses, elastic_bytes)
        self.lanes = layout.lanes
        self.pipes = layout.pipes
        self.carries = list(layout.carries.values())
        self.unknown = [PENDING] * (layout.slot_count - len(graph.inputs))

    def coupled(self, first: int, second: int) -> bool:
        """Whether holding back the stream of one output may hold back the other."""
        return self.stateful or bool(self._generators[first] & self._generators[second])

    @cached_property
    def _generators(self) -> list[set[int]]:
        """For each output, the generators upstream of it."""
        above: list[set[int]] = []
        for index, node in enumerate(self.graph.nodes):
            own = {index} if node.signature.generator else set()
            above.append(own.union(*(above[each] for feed in node.feeds for each in _producers(feed))))
        return [{each for producer in _producers(feed) for each in above[producer]} for feed in self.graph.results]

    def has_unsaved_objects(self, saved: Saved) -> bool:
        """Returns True if the state belongs to an object that is no dataclass, and so cannot be restored."""
        return any(saved.get(use.label) == UNSAVED for use in self.classes)

    def incompatibility(self, saved: Saved) -> str | None:
        """Why this plan cannot go on from a state that an earlier version of its modules saved."""
        for carry in self.carries:
            try:
                if carry.key in saved:
                    carry.type.decode(saved[carry.key])
            except Malformed:
                return f"The value that its cycle carries from {carry.key!r} is no {carry.type}."
        hosts = {use.label: use.module.invoker for use in self.classes}
        for label in saved.keys() - {carry.key for carry in self.carries}:
            why = hosts[label].misfit(saved[label]) if label in hosts else "it no longer has state"
            if why:
                return f"Module {label!r} no longer fits its saved state: {why}."
        return None

    async def close_objects(self, key: str, saved: Saved) -> None:
        """Ends the objects of the environment with this key."""
        for use in self.classes:
            await use.module.release(f"{key}/{use.label}", saved.get(use.label))


class _Layout:
    def __init__(self, graph: Graph, uses: Sequence[Use], elastic_bytes: int) -> None:
        self._graph = graph
        self._uses = uses
        self._elastic_bytes = elastic_bytes
        self.lanes: list[list[Step]] = []
        self.pipes: list[tuple[int, int | None]] = []
        self.carries: dict[tuple[int, int], Carry] = {}
        self.slot_count = len(graph.inputs)
        self._slots: list[range] = [self._allot(len(node.signature.outputs)) for node in graph.nodes]
        self._steps: list[CallStep | StreamStep] = []
        self._lane_of: list[list[Step]] = []
        self._open: set[int] = set()
        """Nodes that end a lane, so that a consumer can join it."""
        self._gathers: set[int] = set()
        """Nodes whose results wait for the end of a stream."""
        self._awaited: set[int] = set()
        """Nodes that another lane waits for."""

        results: dict[int, list[int]] = {}
        for port, feed in enumerate(graph.results):
            results.setdefault(max(_producers(feed), default=BOUNDARY), []).append(port)
        for port in results.get(BOUNDARY, ()):
            self._add_output(port)
        for index, node in enumerate(graph.nodes):
            self._add_node(index, node)
            for port in results.get(index, ()):
                self._add_output(port)
        self._chain_threads()

    def _allot(self, count: int) -> range:
        self.slot_count += count
        return range(self.slot_count - count, self.slot_count)

    def _add_node(self, index: int, node: Node) -> None:
        ports = node.signature.inputs
        whole = [port for port, feed in enumerate(node.feeds) if ports[port].stream and feed]
        producers = _producers(source for feed in node.feeds for source in feed)
        # Holding a producer back is safe only while this node waits for nothing that needs the stream to go on.
        elastic = len(whole) > 1 or any(
            self._waits_for_an_end(source)
            for port, feed in enumerate(node.feeds)
            if port not in whole
            for source in feed
        )
        if (whole and not node.signature.generator) or producers & self._gathers:
            self._gathers.add(index)
        feeds = [() if port in whole else self._taps(feed, elastic) for port, feed in enumerate(node.feeds)]
        step: CallStep | StreamStep
        if whole or node.scope or node.signature.generator:
            iterators = {port: self._merge(node.feeds[port], elastic) for port in whole}
            step = StreamStep(self._uses[index], feeds, iterators, self._slots[index], len(node.scope))
        else:
            step = CallStep(self._uses[index], feeds, self._slots[index])
        lane = self._join(set() if whole or node.scope else producers)
        foreign = {producer for producer in producers if self._lane_of[producer] is not lane}
        self._awaited |= foreign
        if isinstance(step, CallStep):
            step.awaited = [taps for taps, feed in zip(feeds, node.feeds, strict=True) if _producers(feed) & foreign]
        lane.append(step)
        self._steps.append(step)
        self._lane_of.append(lane)
        if not (node.scope or node.signature.generator):
            self._open.add(index)

    def _waits_for_an_end(self, source: Source) -> bool:
        return not source.delayed and source.node in self._gathers

    def _join(self, producers: set[int]) -> list[Step]:
        """The lane that ends with one of these nodes, or a new one."""
        if ends := producers & self._open:
            self._open.remove(max(ends))
            return self._lane_of[max(ends)]
        self.lanes.append([])
        return self.lanes[-1]

    def _add_aside(self, step: Step, feed: Feed) -> None:
        """A step that takes no time goes right behind its producer, unless it would have to wait there."""
        producers = _producers(feed)
        last = max(producers, default=BOUNDARY)
        if last in self._open and all(self._lane_of[each] is self._lane_of[last] for each in producers):
            self._lane_of[last].append(step)
        else:
            self._awaited |= producers
            self.lanes.append([step])

    def _add_output(self, port: int) -> None:
        feed = self._graph.results[port]
        groups = [tuple(group) for _, group in groupby(feed, self._graph.scope_of)]
        if any(map(self._graph.scope_of, feed)):
            elastic = len(groups) > 1 or (len(feed) > 1 and any(map(self._waits_for_an_end, feed)))
            self._awaited |= _producers(feed)
            self.lanes.append([StreamOutputStep(port, [self._taps(group, elastic) for group in groups])])
        else:
            self._add_aside(OutputStep(port, self._taps(feed, elastic=False)), feed)

    def _taps(self, feed: Feed, elastic: bool) -> Taps:
        taps = []
        for source in feed:
            if depth := len(self._graph.scope_of(source)):
                pipe = self._pipe(1, elastic)
                self._connect(source, pipe, gapless=False)
                taps.append(Tap(pipe, None, depth))
            else:
                taps.append(Tap(self._slot(source), self._converter(source)))
        return tuple(taps)

    def _merge(self, feed: Feed, elastic: bool) -> int:
        pipe = self._pipe(len(feed), elastic)
        for source in feed:
            if self._graph.scope_of(source):
                self._connect(source, pipe, gapless=True)
            else:
                self._add_aside(PourStep(self._taps((source,), elastic), pipe), (source,))
        return pipe

    def _pipe(self, writers: int, elastic: bool) -> int:
        self.pipes.append((writers, self._elastic_bytes if elastic else None))
        return len(self.pipes) - 1

    def _connect(self, source: Source, pipe: int, gapless: bool) -> None:
        producer = self._steps[source.node]
        assert isinstance(producer, StreamStep)
        producer.spouts.append(Spout(source.port, pipe, self._converter(source), gapless))

    def _slot(self, source: Source) -> int:
        if source.node == BOUNDARY:
            return source.port
        slot = self._slots[source.node][source.port]
        if not source.delayed:
            return slot
        if (source.node, source.port) not in self.carries:
            node = self._graph.nodes[source.node]
            port = node.signature.outputs[source.port]
            carry = Carry(f"{node.label} -> {port.name}", port.type, slot, self._allot(1)[0])
            self.carries[source.node, source.port] = carry
        return self.carries[source.node, source.port].target

    def _converter(self, source: Source) -> Convert | None:
        """The channel's conversion, with its failure laid at the door of whoever made the value."""
        convert, graph, uses = source.convert, self._graph, self._uses
        if convert is None:
            return None

        def blame(error: Malformed) -> AifuError:
            if source.node == BOUNDARY:
                name = graph.inputs[source.port].name
                return Refused(f"The value on port {name!r} does not fit the module that it feeds. {error.detail}")
            name = graph.nodes[source.node].signature.outputs[source.port].name
            return uses[source.node].blame(
                ModuleFailed(f"Its output {name!r} does not fit its channel. {error.detail}")
            )

        def checked(value: Any) -> Any:
            try:
                return convert(value)
            except Malformed as error:
                raise blame(error) from None

        return checked

    def _chain_threads(self) -> None:
        """Lets one thread run consecutive modules, where nothing else waits for the values in between."""
        awaited = {id(self._steps[index]) for index in self._awaited}
        for lane in self.lanes:
            for first, second in pairwise(lane):
                if (
                    isinstance(first, CallStep)
                    and isinstance(second, CallStep)
                    and all(_in_a_thread(step.use.module) for step in (first, second))
                    and id(first) not in awaited
                    and not second.awaited
                ):
                    first.follower = second


def _producers(sources: Iterable[Source]) -> set[int]:
    return {source.node for source in sources if source.node != BOUNDARY and not source.delayed}


def _in_a_thread(module: Module) -> bool:
    return module.options.runs == "thread" and not module.options.batch


def _onward(graph: Graph, modules: Sequence[Module]) -> list[frozenset[int]]:
    """For each node, the outputs that go from one Ray module to others, with no need for the server to look."""
    on_ray = [module.options.runs == "ray" for module in modules]
    needed = {(source.node, source.port) for feed in graph.results for source in feed}
    for node, far in zip(graph.nodes, on_ray, strict=True):
        sources = (source for feed in node.feeds for source in feed)
        needed |= {(each.node, each.port) for each in sources if not far or each.convert or each.delayed}
    return [
        frozenset(port for port in range(len(node.signature.outputs)) if on_ray[index] and (index, port) not in needed)
        for index, node in enumerate(graph.nodes)
    ]
