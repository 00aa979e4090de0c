"""Defines the steps that handle one value per exchange."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from aifu_server.concurrency.offload import in_thread
from aifu_server.engine.calls.arguments import Arguments, Outcome, Result
from aifu_server.engine.calls.call import Call
from aifu_server.engine.calls.module import Module
from aifu_server.engine.dataflow.exchange import PENDING, Exchange
from aifu_server.engine.loading.native import Delivery, Form
from aifu_server.model.datatypes.walk import has_many_parts
from aifu_server.model.errors import AifuError, ModuleRejected, Unavailable
from aifu_server.model.graph import BOUNDARY, Node
from aifu_server.model.sinks import Rendered

Convert = Callable[[Any], Any]


@dataclass(frozen=True, slots=True)
class InputEdge:
    """Says where a step finds one channel's value: in the cell `index`, or for a stream in the pipe `index`."""

    index: int
    convert: Convert | None = None
    depth: int = 0
    """How many generators the stream has come through. It is 0 for a cell."""


InputEdges = tuple[InputEdge, ...]


def first_value(exchange: Exchange, edges: InputEdges) -> Any:
    """Returns the converted value or the error of the first alternative channel that has one, or else None."""
    for edge in edges:
        value = exchange.cells[edge.index]
        if value is None:
            continue
        if edge.convert is None or value is PENDING or isinstance(value, AifuError):
            return value
        try:
            return edge.convert(value)
        except AifuError as error:
            return exchange.fail(error)
    return None


async def await_first(exchange: Exchange, edges: InputEdges) -> None:
    """Waits until `first_value` can tell its result."""
    for edge in edges:
        if await exchange.known(edge.index) is not None:
            return


class BoundNode:
    """Joins one node of a workflow's graph to the module that it calls."""

    def __init__(
        self, index: int, node: Node, module: Module, remote_outputs: frozenset[int], forms: tuple[Form | None, ...]
    ) -> None:
        self.label = node.label
        self.module = module
        self._remote_outputs = remote_outputs
        signature = module.spec.signature
        self._required = [index for index, port in enumerate(signature.inputs) if not port.optional]
        self._stateful = signature.stateful
        self._fed_by_others = any(source.node not in (BOUNDARY, index) for feed in node.feeds for source in feed)
        self._delivery = Delivery(forms) if any(forms) or "file" in module.spec.heavy else None
        self._takes_context = bool(module.spec.context or module.spec.init_context)

    def runs_on(self, exchange: Exchange, values: Sequence[Any]) -> bool:
        """Returns False if the module must be skipped, because a required input or every input has no value.

        In an exchange without any input, a module that needs none and that no other module feeds runs all the same.
        """
        if None not in values:
            return True
        if self._required:
            return all(values[index] is not None for index in self._required)
        return any(value is not None for value in values) or not (self._fed_by_others or exchange.has_inputs)

    def make_call(self, exchange: Exchange, values: Sequence[Any]) -> Call:
        if self._stateful:
            arguments = Arguments(values, f"{exchange.instance.key}/{self.label}", exchange.saved.get(self.label))
        else:
            arguments = Arguments(values)
        if self._delivery:
            arguments.delivery = Delivery(self._delivery.forms, exchange.folder) if exchange.folder else self._delivery
            if exchange.on_item:  # a trace shows outputs that no channel takes, too
                forms = (form and form._replace(used=form.used or not form.pickled) for form in self._delivery.forms)
                arguments.delivery = Delivery(tuple(forms), exchange.folder)
        if self._takes_context:
            arguments.caller = self.module.runtime.account_name(exchange.instance.owner), exchange.instance.id
        call = Call(self.module, exchange, self.label, arguments)
        if self._remote_outputs:
            call.remote_outputs = self._remote_outputs
        return call

    async def after_outage(self, exchange: Exchange, call: Call, refusal: Unavailable) -> Outcome:
        """Makes the call once its module is back if the exchange is queued work, and otherwise returns the refusal."""
        if not exchange.queued:
            return refusal
        if exchange.on_held:
            exchange.on_held()
        return await self.module.call_when_available(call)

    def outputs(self, exchange: Exchange, outcome: Outcome) -> Sequence[Any] | AifuError:
        """Saves the state of a successful call and returns its outputs, or records and returns its failure."""
        if isinstance(outcome, AifuError):
            return exchange.fail(self.name_in(outcome))
        if outcome.state is not None:
            exchange.saved[self.label] = outcome.state
        return outcome.outputs

    def name_in(self, error: AifuError) -> AifuError:
        """Returns the error with the module's name added."""
        name = self.module.name
        used_as = {} if self.label == name else {"used_as": self.label}
        who = f"Module {name!r}" + (f" (used as {self.label!r})" if used_as else "")
        what = "rejected the input:" if isinstance(error, ModuleRejected) else "failed."
        return type(error)(f"{who} {what} {error.detail}", **error.extra, module=name, **used_as)


class CallStep:
    """Calls a module once."""

    def __init__(self, node: BoundNode, feeds: Sequence[InputEdges], cells: range) -> None:
        self.node = node
        self.feeds = feeds
        self.cells = cells
        self.awaited: Sequence[InputEdges] = ()
        """The feeds that other branches fill."""

    async def run(self, exchange: Exchange) -> None:
        for edges in self.awaited:
            await await_first(exchange, edges)
        call = self.prepare(exchange)
        if isinstance(call, Call):
            outcome = await self.node.module.call(call)
            if type(outcome) is Unavailable:
                outcome = await self.node.after_outage(exchange, call, outcome)
            self.store(exchange, outcome)
        else:
            self.skip(exchange, call)

    def prepare(self, exchange: Exchange) -> Call | AifuError | None:
        """Returns the call to make. If there is none, returns what all outputs get instead: an error, or None."""
        values = []
        for edges in self.feeds:
            value = first_value(exchange, edges)
            if exchange.failure is not None and isinstance(value, AifuError):
                return value
            values.append(value)
        node = self.node
        return node.make_call(exchange, values) if None not in values or node.runs_on(exchange, values) else None

    def store(self, exchange: Exchange, outcome: Outcome) -> None:
        """Gives the outputs the call's values or its error."""
        if isinstance(outcome, Result) and outcome.state is None:
            exchange.set(self.cells, outcome.outputs)
        elif isinstance(outputs := self.node.outputs(exchange, outcome), AifuError):
            self.skip(exchange, outputs)
        else:
            exchange.set(self.cells, outputs)

    def skip(self, exchange: Exchange, error: AifuError | None) -> None:
        """Gives every output the error, or no message."""
        exchange.set(self.cells, [error] * len(self.cells))


class OutputStep:
    """Gives one of the workflow's outputs to the sink."""

    def __init__(self, port: int, edges: InputEdges) -> None:
        self.port = port
        self.edges = edges

    async def run(self, exchange: Exchange) -> None:
        value = first_value(exchange, self.edges)
        if value is PENDING:
            await await_first(exchange, self.edges)
            value = first_value(exchange, self.edges)
        if (
            has_many_parts(value)
            and not isinstance(value, AifuError)
            and (render := getattr(exchange.sink, "render", None))
        ):
            try:
                value = Rendered(await in_thread(render, self.port, value))
            except AifuError as error:
                value = exchange.fail(error)
        exchange.finish(self.port, value)
