"""An instance's inputs: a queue for each port, and the exchanges that they gather into."""

from collections import deque
from collections.abc import Sequence
from contextvars import Context, copy_context
from dataclasses import dataclass, field

from aifu_server.model.errors import AifuError
from aifu_server.model.graph import Port
from aifu_server.model.messages import Kind, Message


@dataclass(slots=True, eq=False)
class Ticket:
    """An exchange from the moment its inputs are together until all its outputs are released."""

    number: int
    inputs: list[Message]
    accepted: bool = True
    """False while its inputs are on their way to disk."""
    suspect: bool = False
    """It may have been running when the server died."""
    doom: AifuError | None = None
    """Why it must not run again."""
    over: bool = False
    """Its modules have run."""
    results: dict[int, Message] = field(default_factory=dict)
    """The last item for each port, until it is this exchange's turn there."""
    unreleased: int = 0
    context: Context = field(default_factory=copy_context)
    """Of the request that completed it."""


def no_input() -> Message:
    """Stands for an exchange that has no inputs, so that it too is on disk."""
    return Message(Kind.INPUT, "", b"", 0)


class Inbox:
    def __init__(self, ports: Sequence[Port]) -> None:
        self.ports = ports
        self.queues: dict[str, deque[Message]] = {port.name: deque() for port in ports}
        self.backlog: deque[Ticket] = deque()
        self.exchanges = 0
        """The number of the newest one."""
        self.depth = {name: [0, 0] for name in (*self.queues, "")}
        """For each port, the messages and bytes that wait for their exchange to start."""

    def count(self, messages: Sequence[Message], step: int) -> None:
        for message in messages:
            depth = self.depth[message.port]
            depth[0] += step
            depth[1] += step * message.size

    def issue(self, messages: list[Message], accepted: bool = True) -> Ticket:
        self.exchanges += 1
        for message in messages:
            message.exchange = self.exchanges
        ticket = Ticket(self.exchanges, messages, accepted)
        self.backlog.append(ticket)
        return ticket

    def missing(self) -> list[str]:
        """The required ports that have no message."""
        return [port.name for port in self.ports if not port.optional and not self.queues[port.name]]

    def complete(self, urged: bool) -> bool:
        """Whether the next exchange can start. Without its optional inputs it must be urged, or be overtaken."""
        lengths = [len(queue) for queue in self.queues.values()]
        if not any(lengths) or self.missing():
            return False
        return urged or all(lengths) or max(lengths) > 1

    def heads(self) -> list[Message]:
        return [queue.popleft() for queue in self.queues.values() if queue]

    def clear(self) -> list[Message]:
        messages = [message for queue in self.queues.values() for message in queue]
        messages += [message for ticket in self.backlog if ticket.accepted for message in ticket.inputs]
        self.backlog.clear()
        for queue in self.queues.values():
            queue.clear()
        self.count(messages, -1)
        return messages
