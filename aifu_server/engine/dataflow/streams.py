"""The steps of a plan that handle streams. Each runs as one task, taking its items in order.

Every step puts out exactly one token, perhaps empty, for each that it takes, and a generator at least one for each
call. Streams from one generator therefore stay paired, and a join never waits for an item that was skipped.
"""

from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from typing import Any

from aifu_server.engine.calls.invoker import Order
from aifu_server.engine.dataflow.exchange import Exchange
from aifu_server.engine.dataflow.pipes import Key
from aifu_server.engine.dataflow.steps import Convert, Taps, Use, await_first, first_value
from aifu_server.model.errors import AifuError


@dataclass(frozen=True, slots=True)
class Spout:
    """Where one output's items go."""

    output: int
    pipe: int
    convert: Convert | None
    gapless: bool
    """It feeds an iterator input, which has no use for empty tokens."""


async def _rows(exchange: Exchange, feeds: Sequence[Taps], depth: int) -> AsyncIterator[tuple[Key, list[Any] | None]]:
    """One value per feed for each item at `depth`, holding those of outer scopes. Raises an upstream error.

    The values are None where they would only repeat: a single value won against a stream in every feed that has one.
    """
    streams = sorted((tap for taps in feeds for tap in taps if tap.depth), key=lambda tap: -tap.depth)
    current: dict[int, tuple[Key, Any]] = {}
    key: Key = ()
    while True:
        for position, tap in enumerate(streams):
            if position == 0 or tap.index not in current or current[tap.index][0] != key[: tap.depth]:
                token = await exchange.pipes[tap.index].get()
                if token is None:
                    return
                current[tap.index] = token
                if position == 0:
                    key = token[0]
        values, consulted = [], 0
        for taps in feeds:
            value = None
            for tap in taps:
                if tap.depth:
                    value, consulted = current[tap.index][1], max(consulted, tap.depth)
                else:
                    await exchange.known(tap.index)
                    value = first_value(exchange, (tap,))
                if isinstance(value, AifuError):
                    raise value
                if value is not None:
                    break
            values.append(value)
        yield key, None if any(key[consulted:]) else values
        if not depth:
            return


def _abandon(exchange: Exchange, feeds: Sequence[Taps]) -> None:
    for taps in feeds:
        for tap in taps:
            if tap.depth:
                exchange.pipes[tap.index].abandon()


def _pour(exchange: Exchange, spout: Spout, key: Key, value: Any) -> None:
    pipe = exchange.pipes[spout.pipe]
    try:
        if value is not None:
            pipe.put(key, spout.convert(value) if spout.convert else value)
        elif not spout.gapless:
            pipe.put(key, None)
    except AifuError as error:
        pipe.break_off(exchange.fail(error))


class StreamStep:
    """A generator, a module that is called for each item of a stream, or one that takes whole streams."""

    def __init__(self, use: Use, feeds: Sequence[Taps], iterators: dict[int, int], slots: range, depth: int):
        self.use = use
        self.feeds = feeds
        self.iterators = iterators
        """The pipe of each iterator input that is connected."""
        self.slots = slots
        self.depth = depth
        self.generator = use.module.spec.signature.generator
        self.spouts: list[Spout] = []

    async def run(self, exchange: Exchange) -> int:
        flow = _Flow(self, exchange)
        error = None
        try:
            async for key, values in _rows(exchange, self.feeds, self.depth):
                await flow.handle(key, values)
                await flow.room()
                if not flow.wanted:
                    break
        except AifuError as raised:
            error = raised
        _abandon(exchange, self.feeds)
        for pipe in self.iterators.values():
            exchange.pipes[pipe].abandon()
        for spout in self.spouts:
            exchange.pipes[spout.pipe].close(error)
        exchange.set(self.slots, [error] * len(self.slots) if error else flow.latest)
        return 1


class _Flow:
    """One step's traffic in one exchange."""

    def __init__(self, step: StreamStep, exchange: Exchange) -> None:
        self._step = step
        self._exchange = exchange
        self._pipes = [exchange.pipes[spout.pipe] for spout in step.spouts]
        self._key: Key = ()
        self._count = 0
        self._upstream: AifuError | None = None
        self.latest: list[Any] = [None] * len(step.slots)

    async def handle(self, key: Key, values: list[Any] | None) -> None:
        step, exchange = self._step, self._exchange
        self._key, self._count = key, 0
        outputs: Sequence[Any] = [None] * len(step.slots)
        if values is not None:
            for port, pipe in step.iterators.items():
                values[port] = await exchange.pipes[pipe].filled() or None
        if values is not None and step.use.runs_on(values):
            call = step.use.call(exchange, values)
            if step.generator or step.iterators:
                call.streams = self
            outcome = await step.use.module.call(call)
            if self._upstream:
                raise self._upstream
            if call.stopped:
                return
            result = step.use.outputs(exchange, outcome)
            if isinstance(result, AifuError):
                raise result
            outputs = result or outputs
        if not self._count:
            self.offer(outputs)

    def offer(self, outputs: Sequence[Any]) -> bool:
        key = (*self._key, self._count) if self._step.generator else self._key
        self._count += 1
        for spout in self._step.spouts:
            _pour(self._exchange, spout, key, outputs[spout.output])
        for port, value in enumerate(outputs):
            if value is not None:
                self.latest[port] = value
        return not any(pipe.full for pipe in self._pipes)

    async def room(self) -> None:
        for pipe in self._pipes:
            await pipe.room()

    @property
    def wanted(self) -> bool:
        """Work that may change state is finished even if nobody reads on."""
        exchange = self._exchange
        if not self._pipes or (exchange.plan.stateful and exchange.failure is None):
            return True
        return not all(pipe.abandoned or pipe.error for pipe in self._pipes)

    def ready(self, port: int) -> bool:
        return self._exchange.pipes[self._step.iterators[port]].ready

    async def next(self, port: int) -> Any:
        try:
            token = await self._exchange.pipes[self._step.iterators[port]].get()
        except AifuError as error:
            self._upstream = error
            return Order.STOP
        return None if token is None else token[1]


class PourStep:
    """Makes a single value an item of an iterator input."""

    def __init__(self, taps: Taps, pipe: int) -> None:
        self.taps = taps
        self.spout = Spout(0, pipe, None, gapless=True)

    async def run(self, exchange: Exchange) -> int:
        await await_first(exchange, self.taps)
        value = first_value(exchange, self.taps)
        error = value if isinstance(value, AifuError) else None
        _pour(exchange, self.spout, (), None if error else value)
        exchange.pipes[self.spout.pipe].close(error)
        return 1


class StreamOutputStep:
    """Releases a streaming output. Of alternatives with different scopes, the first that has any item wins."""

    def __init__(self, port: int, groups: Sequence[Taps]) -> None:
        self.port = port
        self.groups = groups

    async def run(self, exchange: Exchange) -> int:
        error, sent = None, False
        try:
            for taps in self.groups:
                async for _, values in _rows(exchange, [taps], taps[0].depth):
                    if values is not None and values[0] is not None:
                        sent = True
                        await exchange.sink.send(self.port, values[0])
                if sent:
                    break
        except AifuError as raised:
            error = exchange.fail(raised)
        _abandon(exchange, self.groups)
        exchange.finish(self.port, error)
        return 1
