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

    def __init__(self, ports):
        self.ports = ports
        self.queues = [deque() for _ in ports]
        self.exchanges = []

    def part(self, index, value):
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
            if self.called or (node.scope and _runs_on(node.signature.inputs, exist)):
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

    def _rows(self, scope, feeds):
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
                        winner, depth = value, max(depth, own)
                row.append(winner)
            if broken or FAILED in row:
                yield key, FAILED
                return
            yield key, None if any(key[depth:]) else row

    async def _run(self, node):
        ports, generator = node.signature.inputs, node.signature.generator
        nothing = [None] * len(node.signature.outputs)
        plain = [() if port.stream else feed for port, feed in zip(ports, node.feeds, strict=True)]
        for key, row in self._rows(node.scope, plain):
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
                row[index] = (_eventually if awaits else _until_failure)(items)
        given = {port.name: value for port, value in zip(ports, row, strict=True) if value is not None}
        if not _runs_on(ports, [port.name in given for port in ports]):
            return []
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


def _runs_on(ports, given):
    return any(given) and all(has or port.optional for port, has in zip(ports, given, strict=True))


def _until_failure(items):
    for item in items:
        if item is FAILED:
            raise Reject("upstream")
        yield item


async def _eventually(items):
    for item in _until_failure(items):
        yield item
