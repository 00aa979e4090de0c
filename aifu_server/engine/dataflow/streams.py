"""Defines the steps that handle streams. Each runs as one task, taking its items in order.

Every step puts out exactly one entry, perhaps empty, for each that it takes, and a generator at least one for each
call. Streams from one generator therefore stay paired, and a join never waits for an item that was skipped.
"""

from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from typing import Any

from aifu_server.engine.calls.arguments import STOP
from aifu_server.engine.dataflow.exchange import Exchange
from aifu_server.engine.dataflow.pipes import Key
from aifu_server.engine.dataflow.steps import BoundNode, Convert, InputEdges, await_first, first_value
from aifu_server.model.errors import AifuError


@dataclass(frozen=True, slots=True)
class OutputEdge:
    """Says into which pipe the items of one output go."""

    output: int
    pipe: int
    convert: Convert | None
    omit_empty: bool
    """True if it feeds an iterator input, which needs no empty entries."""


async def _rows(
    exchange: Exchange, feeds: Sequence[InputEdges], depth: int
) -> AsyncIterator[tuple[Key, list[Any] | None]]:
    """Yields each item's key and one value for each feed, repeating those of outer streams. Raises an upstream error.

    It yields None for the values if they would repeat the last, because no feed took its value from the inner stream.
    """
    streams = sorted((edge for edges in feeds for edge in edges if edge.depth), key=lambda edge: -edge.depth)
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
                if isinstance(value, AifuError):
                    raise value
                if value is not None:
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
    """Runs a generator, a module that is called for each item of a stream, or one that takes whole streams."""

    def __init__(
        self, node: BoundNode, feeds: Sequence[InputEdges], iterators: dict[int, int], cells: range, depth: int
    ):
        self.node = node
        self.feeds = feeds
        self.iterators = iterators
        """The pipe of each iterator input that is connected."""
        self.cells = cells
        self.depth = depth
        self.generator = node.module.spec.signature.generator
        self.output_edges: list[OutputEdge] = []

    async def run(self, exchange: Exchange) -> None:
        run = _StreamRun(self, exchange)
        error = None
        try:
            async for key, values in _rows(exchange, self.feeds, self.depth):
                await run.handle(key, values)
                await run.room()
                if not run.wanted:
                    break
        except AifuError as raised:
            error = raised
        _abandon(exchange, self.feeds)
        for pipe in self.iterators.values():
            exchange.pipes[pipe].abandon()
        for edge in self.output_edges:
            exchange.pipes[edge.pipe].close(error)
        exchange.set(self.cells, [error] * len(self.cells) if error else run.latest)


class _StreamRun:
    """Holds the state of one `StreamStep` in one exchange, and is the `Streams` of its calls."""

    def __init__(self, step: StreamStep, exchange: Exchange) -> None:
        self._step = step
        self._exchange = exchange
        self._pipes = [exchange.pipes[edge.pipe] for edge in step.output_edges]
        self._key: Key = ()
        self._count = 0
        self._input_error: AifuError | None = None
        self.latest: list[Any] = [None] * len(step.cells)

    async def handle(self, key: Key, values: list[Any] | None) -> None:
        step, exchange = self._step, self._exchange
        self._key, self._count = key, 0
        outputs: Sequence[Any] = [None] * len(step.cells)
        if values is not None:
            for port, pipe in step.iterators.items():
                values[port] = await exchange.pipes[pipe].filled() or None
        if values is not None and step.node.runs_on(exchange, values):
            call = step.node.make_call(exchange, values)
            if step.generator or step.iterators:
                call.streams = self
            outcome = await step.node.module.call(call)
            if self._input_error:
                raise self._input_error
            if call.stopped:
                return
            result = step.node.outputs(exchange, outcome)
            if isinstance(result, AifuError):
                raise result
            outputs = result or outputs
        if not self._count:
            self.offer(outputs)

    def offer(self, outputs: Sequence[Any]) -> bool:
        key = (*self._key, self._count) if self._step.generator else self._key
        self._count += 1
        for edge in self._step.output_edges:
            _push(self._exchange, edge, key, outputs[edge.output])
        for port, value in enumerate(outputs):
            if value is not None:
                self.latest[port] = value
        return not any(pipe.full for pipe in self._pipes)

    async def room(self) -> None:
        for pipe in self._pipes:
            await pipe.room()

    @property
    def wanted(self) -> bool:
        """Is False once nobody reads the items, unless the exchange may still change state."""
        exchange = self._exchange
        if not self._pipes or (exchange.plan.stateful and exchange.failure is None):
            return True
        return not all(pipe.abandoned or pipe.error for pipe in self._pipes)

    def ready(self, port: int) -> bool:
        return self._exchange.pipes[self._step.iterators[port]].ready

    async def next(self, port: int) -> Any:
        try:
            entry = await self._exchange.pipes[self._step.iterators[port]].get()
        except AifuError as error:
            self._input_error = error
            return STOP
        return None if entry is None else entry[1]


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
