"""Records what each module did in an exchange. It is a subclass, so that other exchanges pay nothing for it."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from aifu_server.engine.dataflow.exchange import PENDING, Exchange, InstanceContext
from aifu_server.engine.dataflow.plan import Plan
from aifu_server.engine.loading.native import Native
from aifu_server.model.errors import AifuError
from aifu_server.model.graph import BOUNDARY, Node, Source
from aifu_server.model.sinks import Sink
from aifu_server.model.traces import MOST_ITEMS, Trace, Use, preview, with_count


class TracedExchange(Exchange):
    """Previews each value as it is made, since the module that takes it may change it."""

    def __init__(self, plan: Plan, instance: InstanceContext, inputs: Sequence[Any], sink: Sink, trace: Trace) -> None:
        super().__init__(plan, instance, inputs, sink)
        self.on_item = self._note
        self._cell_of = plan.cell_of
        self._trace = trace
        self._previews: defaultdict[int, list[Any]] = defaultdict(list)
        self._messages: Counter[int] = Counter()
        self._calls: Counter[str] = Counter()
        self._seconds: defaultdict[str, float] = defaultdict(float)
        self._last_failed: dict[str, bool] = {}

    async def run(self) -> None:
        try:
            await super().run()
        finally:
            self._trace.uses = [self._use(index, node) for index, node in enumerate(self.plan.graph.nodes)]

    def set(self, cells: range, values: Sequence[Any]) -> None:
        if not any(cell in self._messages for cell in cells):  # a stream's step has told of its items already
            self._note(cells, values)
        super().set(cells, values)

    def record_call(self, label: str, seconds: float, failed: bool) -> None:
        self._calls[label] += 1
        self._seconds[label] += seconds
        self._last_failed[label] = failed
        super().record_call(label, seconds, failed)

    def _note(self, cells: range, values: Sequence[Any]) -> None:
        for cell, value in zip(cells, values, strict=True):
            if value is not None and value is not PENDING and not isinstance(value, AifuError):
                self._messages[cell] += 1
                if self._messages[cell] <= MOST_ITEMS:
                    self._previews[cell].append(_preview(value))

    def _carried(self, source: Source) -> list[Any]:
        """Returns the preview of what a channel carried, as a list that is empty if it carried nothing."""
        cell = self._cell_of(source)
        if (source.node == BOUNDARY or source.delayed) and cell not in self._messages:
            self._note(range(cell, cell + 1), [self.cells[cell]])
        shown = self._previews[cell]
        return [with_count(shown, self._messages[cell])] if shown and self.plan.graph.scope_of(source) else shown[-1:]

    def _failed(self, sources: Sequence[Source]) -> bool:
        return any(isinstance(self.cells[self._cell_of(source)], AifuError) for source in sources)

    def _use(self, index: int, node: Node) -> Use:
        ports, label = node.signature.inputs, node.label
        inputs, outputs = {}, {}
        for number, (port, feed) in enumerate(zip(ports, node.feeds, strict=True)):
            # In continuous mode a cycle's cell holds what the next call gets.
            brought = (source for source in feed if not (source.delayed and self.plan.gates))
            found = [each for source in brought for each in self._carried(source)]
            found += [preview(node.values[number])] if number in node.values else []
            if found:
                inputs[port.name] = found if port.stream and len(found) > 1 else found[0]
        own = [Source(index, number) for number in range(len(node.signature.outputs))]
        for port, source in zip(node.signature.outputs, own, strict=True):
            if found := self._carried(source):
                outputs[port.name] = found[0]
        # A module passes on its inputs' errors, and may fail without a call, as when it has no worker.
        upstream = self._failed([source for feed in node.feeds for source in feed if not source.delayed])
        failed = self._last_failed.get(label) or (self._failed(own) and not upstream)
        absent = [port for port in ports if port.name not in inputs]
        missing = [port.name for port in absent if not port.optional] or [port.name for port in absent]
        calls, seconds = self._calls[label], self._seconds[label]
        if failed or calls:
            return Use(label, "failed" if failed else "ran", seconds, calls, [], inputs, outputs, node.uploaded)
        return Use(label, "skipped", seconds, calls, missing, inputs, outputs, node.uploaded)


def _preview(value: Any) -> Any:
    try:
        value = value.peek() if type(value) is Native else value
        return "<too large to show>" if type(value) is Native else preview(value)
    except Exception:  # an author's class may do anything, and a trace must not change the result
        return f"<{type(value).__name__}>"
