"""The steps of a plan that handle one value per exchange."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from aifu_server.engine.calls.call import Call
from aifu_server.engine.calls.invoker import Job, Outcome
from aifu_server.engine.calls.module import Module
from aifu_server.engine.dataflow.exchange import PENDING, Exchange
from aifu_server.model.errors import AifuError, ModuleRejected

Convert = Callable[[Any], Any]


@dataclass(frozen=True, slots=True)
class Tap:
    """Where a step finds one channel's value: in a slot, or for a stream in a pipe."""

    index: int
    convert: Convert | None = None
    depth: int = 0
    """The length of the stream's scope. 0 for a slot."""


Taps = tuple[Tap, ...]


def first_value(exchange: Exchange, taps: Taps) -> Any:
    """Of alternative channels, the first that has anything, be it an error."""
    for tap in taps:
        value = exchange.values[tap.index]
        if value is None:
            continue
        if tap.convert is None or value is PENDING or isinstance(value, AifuError):
            return value
        try:
            return tap.convert(value)
        except AifuError as error:
            return exchange.fail(error)
    return None


async def await_first(exchange: Exchange, taps: Taps) -> None:
    for tap in taps:
        if await exchange.known(tap.index) is not None:
            return


class Use:
    """One use of a module in a workflow."""

    def __init__(self, label: str, module: Module, onward: frozenset[int]) -> None:
        self.label = label
        self.module = module
        self._onward = onward
        signature = module.spec.signature
        self._required = [index for index, port in enumerate(signature.inputs) if not port.optional]
        self._stateful = signature.stateful

    def runs_on(self, values: Sequence[Any]) -> bool:
        """A module is skipped if a required input gets nothing, or if all its inputs do."""
        if None not in values:
            return True
        if self._required:
            return all(values[index] is not None for index in self._required)
        return any(value is not None for value in values)

    def call(self, exchange: Exchange, values: Sequence[Any]) -> Call:
        job: Job = (values, None, None)
        if self._stateful:
            job = (values, f"{exchange.environment.key}/{self.label}", exchange.saved.get(self.label))
        call = Call(self.module, exchange, self.label, job)
        if self._onward:
            call.onward = self._onward
        return call

    def outputs(self, exchange: Exchange, outcome: Outcome) -> Sequence[Any] | AifuError:
        """Keeps the state of a call that succeeded, or puts the module's name to its failure."""
        if isinstance(outcome, AifuError):
            return exchange.fail(self.blame(outcome))
        if outcome[1] is not None:
            exchange.saved[self.label] = outcome[1]
        return outcome[0]

    def blame(self, error: AifuError) -> AifuError:
        name = self.module.name
        used_as = {} if self.label == name else {"used_as": self.label}
        who = f"Module {name!r}" + (f" (used as {self.label!r})" if used_as else "")
        what = "rejected the input:" if isinstance(error, ModuleRejected) else "failed."
        return type(error)(f"{who} {what} {error.detail}", **error.extra, module=name, **used_as)


class CallStep:
    """Calls a module once."""

    def __init__(self, use: Use, feeds: Sequence[Taps], slots: range) -> None:
        self.use = use
        self.feeds = feeds
        self.slots = slots
        self.awaited: Sequence[Taps] = ()
        """The feeds that other lanes fill."""
        self.follower: CallStep | None = None
        """The next step, if the thread that runs this one may go straight on to it."""

    async def run(self, exchange: Exchange) -> int:
        for taps in self.awaited:
            await await_first(exchange, taps)
        call = self._prepare(exchange)
        if not isinstance(call, Call):
            exchange.set(self.slots, [call] * len(self.slots))
            return 1
        if self.follower is None:
            self._keep(exchange, await self.use.module.call(call))
            return 1
        relay = _Relay(self, exchange)
        call.follow = relay.follow
        outcome = await self.use.module.call(call)
        relay.step._keep(exchange, outcome)
        return relay.count

    def _prepare(self, exchange: Exchange) -> Call | AifuError | None:
        """The call to make, or else what all outputs get."""
        values = []
        for taps in self.feeds:
            value = first_value(exchange, taps)
            if exchange.failure is not None and isinstance(value, AifuError):
                return value
            values.append(value)
        return self.use.call(exchange, values) if self.use.runs_on(values) else None

    def _keep(self, exchange: Exchange, outcome: Outcome) -> None:
        outputs = self.use.outputs(exchange, outcome)
        exchange.set(self.slots, [outputs] * len(self.slots) if isinstance(outputs, AifuError) else outputs)


class _Relay:
    """Runs in the thread. It hands back to the loop wherever anything would have to wait."""

    __slots__ = ("count", "exchange", "step")

    def __init__(self, step: CallStep, exchange: Exchange) -> None:
        self.step = step
        self.exchange = exchange
        self.count = 1

    def follow(self, done: Call, outcome: Outcome) -> Call | None:
        exchange, follower = self.exchange, self.step.follower
        if follower is None or isinstance(outcome, AifuError) or exchange.environment.paused or done.cancelled:
            return None
        self.step._keep(exchange, outcome)
        call = follower._prepare(exchange)
        module = follower.use.module
        if not isinstance(call, Call) or module.placement.trouble() or (slot := module.slots.take()) is None:
            return None
        self.step = follower
        self.count += 1
        call.follow = done.follow
        call.handle = done.handle
        call.begin(slot)
        return call


class OutputStep:
    """Releases one of the workflow's outputs."""

    def __init__(self, port: int, taps: Taps) -> None:
        self.port = port
        self.taps = taps

    async def run(self, exchange: Exchange) -> int:
        value = first_value(exchange, self.taps)
        if value is PENDING:
            await await_first(exchange, self.taps)
            value = first_value(exchange, self.taps)
        exchange.finish(self.port, value)
        return 1
