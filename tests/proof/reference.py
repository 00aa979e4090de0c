"""What a workflow means, worked out one module after another, with no queues, tasks or pipes.

A flow maps keys to values. A single value has the key `()`; an item of a stream has one index for each generator
above it. A value is a number, None for no message, or FAILED, after which a flow has no more keys.
"""

import copy
import inspect
from collections import deque

from aifu_server import Reject
from aifu_server.model.graph import BOUNDARY

FAILED = "failed"
DONE = "done"


class Gathering:
    """How messages that are sent port by port become exchanges."""

    def __init__(self, ports, continuous=False):
        self.ports, self.continuous = ports, continuous
        self.queues = [deque() for _ in ports]
        self.exchanges = []

    def part(self, index, value):
        if self.continuous:
            self.exchanges.append([value if each == index else None for each in range(len(self.ports))])
            return
        self.queues[index].append(value)
        self._gather(lambda: all(self.queues) or max(map(len, self.queues)) > 1)

    def whole(self, values):
        self.read()
        self.exchanges.append(values)

    def read(self):
        self._gather(lambda: any(self.queues))

    def _gather(self, due):
        while due() and all(queue or port.optional for queue, port in zip(self.queues, self.ports, strict=True)):
            self.exchanges.append([queue.popleft() if queue else None for queue in self.queues])


class Pass:
    """One exchange. `state` is left as it was; `self.state` is what follows if nothing has `failed`."""

    once = False
    """A value reaches a module once, and is not repeated for each item of a stream."""

    def __init__(self, graph, code, inputs, state):
        self.graph, self.code, self.inputs, self.before = graph, code, inputs, state
        self.state = copy.deepcopy({key: value for key, value in state.items() if isinstance(key, str)})
        self.flows = []
        self.flowing = set()
        """The nodes whose stream exists, though it may have no item."""
        self.failed = False

    async def outputs(self):
        """For each port, its items."""
        for index, node in enumerate(self.graph.nodes):
            self.called = False
            rows = [row async for row in self._run(node)]
            exist = [any(map(self._exists, feed)) for feed in node.feeds]
            if self.called or (node.scope and self._runs_on(node, exist)):
                self.flowing.add(index)
            self.flows.append([])
            for port in range(len(node.signature.outputs)):
                self.flows[index].append({key: row if row is FAILED else row[port] for key, row in rows})
                if values := self._items([self.flows[index][port]]):
                    self.state[index, port] = values[-1]
        return [self._output(port, feed) for port, feed in zip(self.graph.outputs, self.graph.results, strict=True)]

    def _flow(self, source):
        if source.node == BOUNDARY:
            return {(): self.inputs[source.port]}
        if source.delayed:
            return {(): self.before.get((source.node, source.port))}
        return self.flows[source.node][source.port]

    def _exists(self, source):
        return source.node in self.flowing if self.graph.scope_of(source) else self._flow(source)[()] is not None

    @staticmethod
    def _items(flows):
        return [value for flow in flows for value in flow.values() if value is not None]

    def _rows(self, scope, feeds, once=False):
        """For each item of the scope, the value that wins in each feed; None if an earlier item had the same."""
        for key in self.flows[scope[-1]][0] if scope else [()]:
            row, depth, broken = [], 0, False
            for feed in feeds:
                winner = None
                for source in feed:
                    own = len(self.graph.scope_of(source))
                    value = self._flow(source).get(key[:own], FAILED)
                    broken |= own > 0 and value is FAILED
                    if winner is None:
                        winner, depth, repeated = value, max(depth, own), any(key[own:])
                row.append(None if winner is not None and repeated and once else winner)
            if broken or FAILED in row:
                yield key, FAILED
                return
            yield key, None if any(key[depth:]) else row

    async def _run(self, node):
        ports, generator = node.signature.inputs, node.signature.generator
        nothing = [None] * len(node.signature.outputs)
        plain = [() if port.stream else feed for port, feed in zip(ports, node.feeds, strict=True)]
        for key, row in self._rows(node.scope, plain, self.once):
            results = [FAILED] if row is FAILED else [] if row is None else await self._call(node, row)
            for count, result in enumerate(results or [nothing]):
                yield ((*key, count) if generator else key), result
            if FAILED in results:
                return

    async def _call(self, node, row):
        ports, code = node.signature.inputs, self.code[node.signature.name]
        awaits = inspect.iscoroutinefunction(code) or inspect.isasyncgenfunction(code)
        for index, port in enumerate(ports):
            feed = node.feeds[index] if port.stream else ()
            if (items := self._items(map(self._flow, feed))) or any(map(self._exists, feed)):
                row[index] = items
        if (row := self._arguments(node, row)) is None:
            return []
        iterator = _eventually if awaits else _until_failure
        pairs = zip(ports, row, strict=True)
        given = {port.name: iterator(value) if port.stream else value for port, value in pairs if value is not None}
        self.called = True
        if inspect.isclass(code):
            code = self.state.setdefault(node.label, code())
        results = []
        try:
            returned = code([given["xs"]])[0] if "xs" in given else code(**given)  # `xs` is a batch
            if inspect.isasyncgen(returned):
                async for each in returned:
                    results.append(each)
            elif inspect.isgenerator(returned):
                results.extend(returned)
            else:
                results.append(await returned if awaits else returned)
        except Reject:
            self.failed = True
            results.append(FAILED)
        return [each if each is FAILED or isinstance(each, tuple) else (each,) for each in results]

    def _arguments(self, node, row):
        return row if self._runs_on(node, [value is not None for value in row]) else None

    def _runs_on(self, node, given):
        ports = node.signature.inputs
        if any(given):
            return all(has or port.optional for port, has in zip(ports, given, strict=True))
        feeders = {self.graph.nodes[each.node].label for feed in node.feeds for each in feed if each.node != BOUNDARY}
        no_input = all(value is None for value in self.inputs)
        return no_input and all(port.optional for port in ports) and feeders <= {node.label}

    def reaches(self, feed):
        """Whether a failure that undoes this exchange shows on the output with this feed."""
        return True

    def _output(self, port, feed):
        """Neighbouring channels of one scope are alternatives item by item; of such groups the first with any wins."""
        groups = []
        for source in feed:
            if not groups or self.graph.scope_of(groups[-1][0]) != self.graph.scope_of(source):
                groups.append([])
            groups[-1].append(source)
        items = []
        for group in groups:
            rows = (row for _, row in self._rows(self.graph.scope_of(group[0]), [group]) if row and row != [None])
            items = items or [row if row is FAILED else row[0] for row in rows]
        return items if FAILED in items or (items and not port.stream) else [*items, DONE]


class ContinuousPass(Pass):
    """One exchange in continuous mode. Every input of every module has a place in the state, needed or not."""

    once = True

    async def outputs(self):
        outputs = await super().outputs()
        for node in self.graph.nodes:
            for index, feed in enumerate(node.feeds):
                made = (self._items([self.flows[each.node][each.port]]) for each in feed if each.delayed)
                if values := next(filter(None, made), None):
                    self.state[f"{node.label}.{index}"] = values[-1]
        return [[item for item in items if item is not DONE] for items in outputs]

    def reaches(self, feed):
        def downstream(source):
            if source.node == BOUNDARY:
                return self.inputs[source.port] is not None
            return not source.delayed and any(map(self.reaches, self.graph.nodes[source.node].feeds))

        return all(value is None for value in self.inputs) or any(map(downstream, feed))

    def _flow(self, source):
        return {(): None} if source.delayed else super()._flow(source)

    def _runs_on(self, node, given):
        if not any(given):
            return super()._runs_on(node, given)
        return super()._runs_on(node, [has or f"{node.label}.{i}" in self.state for i, has in enumerate(given)])

    def _arguments(self, node, row):
        ports, runs = node.signature.inputs, self._runs_on(node, [value is not None for value in row])
        for index, port in enumerate(ports):
            place = f"{node.label}.{index}"
            if row[index] is not None and not port.stream:
                self.state[place] = row[index]
            if runs and place in self.state:
                kept = self.state.pop(place) if port.optional else self.state[place]
                row[index] = [*(row[index] or ()), kept] if port.stream else kept
        return row if runs else None


def _until_failure(items):
    for item in items:
        if item is FAILED:
            raise Reject("upstream")
        yield item


async def _eventually(items):
    for item in _until_failure(items):
        yield item
