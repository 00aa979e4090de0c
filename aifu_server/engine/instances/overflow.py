"""Applies `Depth`, `Overflow` and `MaxAge` to the inputs of an instance in continuous mode."""

import time
from collections import deque
from collections.abc import Iterable
from math import inf
from operator import attrgetter
from typing import NamedTuple

from aifu_server.engine.instances.input_queue import InputQueue, QueuedExchange
from aifu_server.engine.instances.journal import WriteBuffer
from aifu_server.model.graph import QueueRules
from aifu_server.model.messages import Message


class _Waiting(NamedTuple):
    """Holds a message that may yet be dropped."""

    message: Message
    exchange: QueuedExchange
    expires: float
    """On the monotonic clock."""


class Overflow:
    """Drops the inputs that a description tells it to. Each drop commits together with its count."""

    def __init__(self, inputs: InputQueue, writes: WriteBuffer, most_messages: int, applies: bool) -> None:
        self._inputs = inputs
        self._writes = writes
        self.rules: dict[str, QueueRules] = {port.name: port.queue for port in inputs.ports if port.queue and applies}
        self._depths = {name: min(each.depth or most_messages, most_messages) for name, each in self.rules.items()}
        self._waiting: dict[str, deque[_Waiting]] = {name: deque() for name in self.rules}

    def blocks(self, port: str) -> bool:
        """Tells whether a message to a full port must be refused. Otherwise one is dropped."""
        return port not in self.rules or self.rules[port].overflow == "Block"

    def is_full(self, port: str) -> bool:
        return port in self._depths and self._inputs.depth[port].messages >= self._depths[port]

    def stamp(self, messages: Iterable[Message]) -> None:
        """Gives new messages their time of arrival, so that they go on ageing while the server is down."""
        for message in messages:
            if message.port in self.rules and self.rules[message.port].max_age:
                message.sequence = time.time_ns() // 1000

    def restore(self, active: bool) -> None:
        """Takes the stored exchanges. If a port has more than its `Depth`, the oldest was running, and not waiting."""
        for head in self._inputs.exchanges.heads() if active else ():
            stored = (
                (self._inputs.depth[each.port].messages, self._depths.get(each.port, inf)) for each in head.inputs
            )
            head.started |= any(messages > depth for messages, depth in stored)
        for exchange in sorted(self._inputs.exchanges, key=attrgetter("number")):
            self.add(exchange)

    def add(self, exchange: QueuedExchange) -> None:
        """Takes an exchange that is on disk, and drops what is then too much."""
        self.expire()
        for message in [each for each in exchange.inputs if each.port in self.rules]:
            rules, waiting = self.rules[message.port], self._waiting[message.port]
            age = max(time.time() - message.sequence / 1e6, 0)
            expires = time.monotonic() + rules.max_age / 1000 - age if rules.max_age else inf
            waiting.append(_Waiting(message, exchange, expires))
            if rules.overflow != "Block" and len(waiting) > self._depths[message.port]:
                self._drop(waiting.popleft() if rules.overflow == "DropOldest" else waiting.pop())

    def expire(self) -> None:
        """Drops the messages that are too old, and forgets those that have started."""
        for waiting in self._waiting.values():
            while waiting and (waiting[0].exchange.started or waiting[0].expires < time.monotonic()):
                self._drop(waiting.popleft())

    def _drop(self, waiting: _Waiting) -> None:
        message, exchange, _ = waiting
        if exchange.started or message.removed:
            return
        exchange.inputs = [each for each in exchange.inputs if each is not message]
        if not exchange.inputs:
            self._inputs.exchanges.discard(exchange)
        self._inputs.count([message], -1)
        self._inputs.dropped[message.port] += 1
        self._writes.write(removed=[message])
