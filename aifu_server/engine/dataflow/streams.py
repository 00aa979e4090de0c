"""Defines the steps that handle streams. Each puts out its items in the order in which it took them.

Every step puts out exactly one entry, perhaps empty, for each that it takes, and a generator at least one for each
call. Streams from one generator therefore stay paired, and a join never waits for an item that was skipped.
"""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from typing import Any

from aifu_server.concurrency.signal import Signal
from aifu_server.engine.calls.arguments import STOP
from aifu_server.engine.dataflow.continuous import Gate
from aifu_server.engine.dataflow.exchange import Exchange
from aifu_server.engine.dataflow.pipes import DEPTH, Key, Pipe
from aifu_server.engine.dataflow.steps import BoundNode, Convert, InputEdge, InputEdges, await_first, first_value
from aifu_server.model.errors import AifuError, Unavailable


@dataclass(frozen=True, slots=True)
class OutputEdge:
    """Says into which pipe the items of one output go."""

    output: int
    pipe: int
    convert: Convert | None
    omit_empty: bool
    """True if it feeds an iterator input, which needs no empty entries."""


async def _rows(
    exchange: Exchange, feeds: Sequence[InputEdges], depth: int, gated: bool = False
) -> AsyncIterator[tuple[Key, list[Any] | None]]:
    """Yields each item's key and one value for each feed, repeating those of outer streams. Raises an upstream error.

    It yields None for the values if they would repeat the last, because no feed took its value from the inner stream.
    For a gate, no value is repeated, and an error outside a stream is yielded as a value.
    """
    streams = sorted((edge for edges in feeds for edge in edges if edge.depth), key=lambda edge: -edge.depth)
    if depth and streams and len(feeds) == len(feeds[0]) == 1:  # nothing to pair, as for most streams of tokens
        while entry := await exchange.pipes[streams[0].index].get():
            yield entry[0], [entry[1]]
        return
    current: dict[int, tuple[Key, Any]] = {}
    key: Key = ()
    while True:
        for position, edge in enumerate(streams):
            if position == 0 or edge.index not in current or current[edge.index][0] != key[: edge.depth]:
                entry = await exchange.pipes[edge.index].get()
                if entry is None:
                    return
                current[edge.index] = entry
                if position == 0:
                    key = entry[0]
        values, consulted = [], 0
        for edges in feeds:
            value = None
            for edge in edges:
                if edge.depth:
                    value, consulted = current[edge.index][1], max(consulted, edge.depth)
                else:
                    await exchange.known(edge.index)
                    value = first_value(exchange, (edge,))
                if isinstance(value, AifuError) and not gated:
                    raise value
                if value is not None:
                    value = None if gated and any(key[edge.depth :]) else value
                    break
            values.append(value)
        yield key, None if any(key[consulted:]) else values
        if not depth:
            return


def _abandon(exchange: Exchange, feeds: Sequence[InputEdges]) -> None:
    for edges in feeds:
        for edge in edges:
            if edge.depth:
                exchange.pipes[edge.index].abandon()


def _push(exchange: Exchange, edge: OutputEdge, key: Key, value: Any) -> None:
    pipe = exchange.pipes[edge.pipe]
    try:
        if value is not None:
            pipe.put(key, edge.convert(value) if edge.convert else value)
        elif not edge.omit_empty:
            pipe.put(key, None)
    except AifuError as error:
        pipe.fail(exchange.fail(error))


class StreamStep:
    """Runs a generator, a module that is called for each item of a stream, or one that takes whole streams.

    In continuous mode it runs every module, and its gate decides on each call.
    """

    def __init__(
        self,
        node: BoundNode,
        feeds: Sequence[InputEdges],
        iterators: dict[int, int],
        cells: range,
        depth: int,
        gate: Gate | None,
    ) -> None:
        self.node = node
        self.gate = gate
        self.feeds = feeds
        self.iterators = iterators
        """The pipe of each iterator input that is connected."""
        self.cells = cells
        self.depth = depth
        self.generator = node.module.spec.signature.generator
        self.at_once = node.module.options.fan_out if depth and not iterators else 1
        self.output_edges: list[OutputEdge] = []

    def rows(self, exchange: Exchange) -> AsyncIterator[tuple[Key, list[Any] | None]]:
        return _rows(exchange, self.feeds, self.depth, self.gate is not None)

    async def run(self, exchange: Exchange) -> None:
        run = _StreamRun(self, exchange)
        error = None
        try:
            await (run.fan_out() if self.at_once > 1 else run.one_by_one())
        except AifuError as raised:
            error = raised
        _abandon(exchange, self.feeds)
        for pipe in self.iterators.values():
            exchange.pipes[pipe].abandon()
        for edge in self.output_edges:
            exchange.pipes[edge.pipe].close(error)
        exchange.set(self.cells, [error] * len(self.cells) if error else run.latest)


class _Unwanted(Exception):
    """Ends a step whose items nobody reads any more."""


class _StreamRun:
    """Holds the state of one `StreamStep` in one exchange."""

    def __init__(self, step: StreamStep, exchange: Exchange) -> None:
        self.step = step
        self.exchange = exchange
        self.pipes = [exchange.pipes[edge.pipe] for edge in step.output_edges]
        self.latest: list[Any] = [None] * len(step.cells)
        self.failing = False
        """True once a call has failed, even if earlier items have yet to come out."""
        self._flows = False

    async def one_by_one(self) -> None:
        async for key, values in self.step.rows(self.exchange):
            await _Item(self, key, has_turn=True).handle(values)
            if not self.wanted:
                break

    async def fan_out(self) -> None:
        """Handles several items at once. One that fails does so in its turn, and that cancels the later ones."""
        items: deque[_Item] = deque()
        left = Signal()
        error = None

        async def handle(item: _Item, values: list[Any] | None) -> None:
            await item.handle(values)
            if not self.wanted:
                raise _Unwanted
            items.popleft()
            if items:
                items[0].take_turn()
            left.fire()

        try:
            async with asyncio.TaskGroup() as group:
                try:
                    async for key, values in self.step.rows(self.exchange):
                        if self.failing:
                            break
                        items.append(_Item(self, key, has_turn=not items))
                        group.create_task(handle(items[-1], values))
                        while len(items) >= self.step.at_once:
                            await left.wait()
                except AifuError as upstream:  # it comes after the items that are under way
                    error = upstream
        except ExceptionGroup as ended:
            if not isinstance(ended.exceptions[0], _Unwanted):
                raise ended.exceptions[0] from None
        else:
            if error:
                raise error

    def note_flow(self, called: bool) -> None:
        """Marks the outputs as streams that exist, if the module was called or lacks nothing but items."""
        if self._flows:
            return
        exchange = self.exchange

        def exists(edge: InputEdge) -> bool:
            return exchange.pipes[edge.index].flows if edge.depth else exchange.cells[edge.index] is not None

        given = [any(map(exists, edges)) or None for edges in self.step.feeds]
        runs_on = self.step.gate.opens if self.step.gate else self.step.node.runs_on
        if called or (self.step.depth and runs_on(exchange, given)):
            self._flows = True
            for pipe in self.pipes:
                pipe.flows = True

    def put(self, key: Key, outputs: Sequence[Any]) -> None:
        if self.exchange.on_item:
            self.exchange.on_item(self.step.cells, outputs)
        for edge in self.step.output_edges:
            _push(self.exchange, edge, key, outputs[edge.output])
        for port, value in enumerate(outputs):
            if value is not None:
                self.latest[port] = value

    @property
    def wanted(self) -> bool:
        """Is False once nobody reads the items, unless the exchange may still change state."""
        exchange = self.exchange
        if not self.pipes or (exchange.plan.stateful and exchange.keeps_state):
            return True
        return not all(pipe.abandoned or pipe.error for pipe in self.pipes)


class _Item:
    """Makes the call for one item, and is its `Streams`. Until it has the turn, it holds the outputs back."""

    def __init__(self, run: _StreamRun, key: Key, has_turn: bool) -> None:
        self.begun = False
        self._run = run
        self._key = key
        self._count = 0
        self._held: list[tuple[Key, Sequence[Any]]] = []
        self._turn = None if has_turn else Signal()
        self._input_error: AifuError | None = None

    async def handle(self, values: list[Any] | None) -> None:
        """Returns once the outputs are in the pipes, and these have room for more."""
        run, step, exchange = self._run, self._run.step, self._run.exchange
        outputs: Sequence[Any] = [None] * len(step.cells)
        call = None
        if values is not None:
            for port, index in step.iterators.items():
                pipe = exchange.pipes[index]
                values[port] = await pipe.filled() or pipe.flows or None
            if step.gate:
                values = step.gate.admit(exchange, values, step.iterators)
            if values is not None and (step.gate or step.node.runs_on(exchange, values)):
                call = step.node.make_call(exchange, values)
        run.note_flow(call is not None)
        if call is not None:
            if step.generator or step.iterators:
                call.streams = self
            outcome = await step.node.module.call(call)
            if type(outcome) is Unavailable:
                outcome = await step.node.after_outage(exchange, call, outcome)
            run.failing |= isinstance(outcome, AifuError)
        if self._turn:
            await self._turn.wait()
        if call is not None:
            if self._input_error:
                raise self._input_error
            if call.stopped:
                return
            result = step.node.outputs(exchange, outcome)
            if isinstance(result, AifuError):
                if step.gate:
                    step.gate.failed(exchange, result)
                raise result
            outputs = result or outputs
        if not self._count:
            self.offer(outputs)
        await self.room()

    def take_turn(self) -> None:
        assert self._turn is not None
        self._turn.fire()
        self._turn = None
        for key, outputs in self._held:
            self._run.put(key, outputs)
        self._held.clear()

    def offer(self, outputs: Sequence[Any]) -> bool:
        key = (*self._key, self._count) if self._run.step.generator else self._key
        self._count += 1
        self.begun = True
        if self._turn:
            self._held.append((key, outputs))
            return len(self._held) < DEPTH
        self._run.put(key, outputs)
        return not any(map(Pipe.is_full, self._run.pipes))

    async def room(self) -> None:
        if self._turn:
            await self._turn.wait()
        for pipe in self._run.pipes:
            await pipe.room()

    @property
    def wanted(self) -> bool:
        return self._run.wanted

    def ready(self, port: int) -> bool:
        return self._input(port).ready

    async def next(self, port: int) -> Any:
        self.begun = True
        try:
            entry = await self._input(port).get()
        except AifuError as error:
            self._input_error = error
            return STOP
        return None if entry is None else entry[1]

    def _input(self, port: int) -> Pipe:
        return self._run.exchange.pipes[self._run.step.iterators[port]]


class PushStep:
    """Makes a single value an item of an iterator input."""

    def __init__(self, edges: InputEdges, pipe: int) -> None:
        self.edges = edges
        self.edge = OutputEdge(0, pipe, None, omit_empty=True)

    async def run(self, exchange: Exchange) -> None:
        await await_first(exchange, self.edges)
        value = first_value(exchange, self.edges)
        error = value if isinstance(value, AifuError) else None
        _push(exchange, self.edge, (), None if error else value)
        exchange.pipes[self.edge.pipe].close(error)


class StreamOutputStep:
    """Gives a stream to the sink. Of alternatives from different generators, it takes the first that has an item."""

    def __init__(self, port: int, groups: Sequence[InputEdges]) -> None:
        self.port = port
        self.groups = groups

    async def run(self, exchange: Exchange) -> None:
        error, sent = None, False
        try:
            for edges in self.groups:
                async for _, values in _rows(exchange, [edges], edges[0].depth):
                    if values is not None and values[0] is not None:
                        sent = True
                        await exchange.sink.send(self.port, values[0])
                if sent:
                    break
        except AifuError as raised:
            error = exchange.fail(raised)
        _abandon(exchange, self.groups)
        exchange.finish(self.port, error)
