"""Queues an instance's inputs by port, and groups them into exchanges."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from contextvars import Context, copy_context
from dataclasses import dataclass, field
from itertools import chain
from operator import attrgetter

from aifu_server.engine.dataflow.plan import EVERYTHING, Plan
from aifu_server.model.errors import AifuError
from aifu_server.model.graph import Port
from aifu_server.model.messages import Kind, Message


@dataclass(slots=True, eq=False)
class QueuedExchange:
    """Tracks an exchange from the moment that its inputs are together until all its outputs are written."""

    number: int
    inputs: list[Message]
    reach: int
    """The parts of the workflow that it can affect, as bits. The lowest are those of the outputs."""
    accepted: bool = True
    """False while its inputs are on their way to disk."""
    interrupted: bool = False
    """It may have been running when the server died."""
    fatal_error: AifuError | None = None
    """Why it must not run again."""
    started: bool = False
    """It has left the queue, now or before a restart, so none of its inputs may be dropped."""
    ran: bool = False
    results: dict[int, Message] = field(default_factory=dict)
    """Its last item for each port, kept here until the exchanges before it have finished on that port."""
    open_ports: int = 0
    """The number of ports on which it has yet to finish."""
    context: Context = field(default_factory=copy_context)
    """The context of the request that brought its last input."""


@dataclass(slots=True)
class Depth:
    """Counts the messages in a queue, and their bytes."""

    messages: int = 0
    bytes: int = 0


def no_input() -> Message:
    """Returns a message that stands for an exchange without inputs, so that the exchange is on disk too."""
    return Message(Kind.INPUT, "", b"", 0)


class Backlog:
    """Holds the exchanges that have not started, in one queue for each reach."""

    def __init__(self) -> None:
        self._queues: dict[int, deque[QueuedExchange]] = {}

    def __bool__(self) -> bool:
        return bool(self._queues)

    def __iter__(self) -> Iterator[QueuedExchange]:
        return chain.from_iterable(self._queues.values())

    def count(self, reach: int) -> int:
        return len(self._queues.get(reach, ()))

    def heads(self) -> list[QueuedExchange]:
        """Returns the first exchange of each reach, the oldest first."""
        return sorted([queue[0] for queue in self._queues.values()], key=attrgetter("number"))

    def append(self, exchange: QueuedExchange) -> None:
        self._queues.setdefault(exchange.reach, deque()).append(exchange)

    def discard(self, exchange: QueuedExchange) -> None:
        queue = self._queues.get(exchange.reach)
        if queue is not None and exchange in queue:
            queue.remove(exchange)
            if not queue:
                del self._queues[exchange.reach]

    def clear(self) -> None:
        self._queues.clear()


class InputQueue:
    """Holds the inputs that have not joined an exchange, and the exchanges that have not started."""

    def __init__(self, ports: Sequence[Port], plan: Plan | None) -> None:
        self.ports = ports
        self._reaches = dict(zip((port.name for port in ports), plan.reaches, strict=True)) if plan else {}
        self.by_port: dict[str, deque[Message]] = {port.name: deque() for port in ports}
        self.exchanges = Backlog()
        self.last_number = 0
        self.depth = {name: Depth() for name in (*self.by_port, "")}
        """For each port, all that waits to start, whether it has joined an exchange or not."""
        self.dropped: Counter[str] = Counter()
        """For each port, the messages that its `Overflow` or `MaxAge` has discarded."""

    def reach_of(self, messages: Iterable[Message]) -> int:
        reach = 0
        for message in messages:
            reach |= self._reaches.get(message.port, EVERYTHING)
        return reach

    def count(self, messages: Iterable[Message], step: int) -> None:
        """Adds the messages to their ports' depths with a `step` of +1, and takes them off with -1."""
        for message in messages:
            depth = self.depth[message.port]
            depth.messages += step
            depth.bytes += step * message.size

    def add_exchange(self, messages: list[Message], accepted: bool = True) -> QueuedExchange:
        """Queues the messages as the next exchange, and gives them its number."""
        self.last_number += 1
        for message in messages:
            message.exchange = self.last_number
        exchange = QueuedExchange(self.last_number, messages, self.reach_of(messages), accepted)
        self.exchanges.append(exchange)
        return exchange

    def missing(self) -> list[str]:
        """Returns the required ports that have no message."""
        return [port.name for port in self.ports if not port.optional and not self.by_port[port.name]]

    def take_first(self) -> list[Message]:
        """Takes the first message of each port that has one."""
        return [queue.popleft() for queue in self.by_port.values() if queue]

    def clear(self) -> list[Message]:
        """Empties the queue, and returns the messages that were accepted."""
        messages = [message for queue in self.by_port.values() for message in queue]
        messages += [message for exchange in self.exchanges if exchange.accepted for message in exchange.inputs]
        self.exchanges.clear()
        for queue in self.by_port.values():
            queue.clear()
        self.count(messages, -1)
        return messages
