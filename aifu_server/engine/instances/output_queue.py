"""The queue of one output port."""

from collections import deque

import orjson

from aifu_server.concurrency.signal import Signal
from aifu_server.engine.instances.input_queue import Ticket
from aifu_server.model.codec import unsendable
from aifu_server.model.errors import AifuError, Gone, Malformed
from aifu_server.model.graph import Port
from aifu_server.model.messages import Kind, Message
from aifu_server.settings import Limits

_RECENT = 256


def as_item(port: Port, result: object) -> Message:
    """A plain value, an error, or None for `done`, as an item of the queue."""
    if result is None:
        return Message(Kind.DONE, port.name, b"", 0)
    if isinstance(result, AifuError):
        record = orjson.dumps(result.record())
        return Message(Kind.ERROR, port.name, record, len(record))
    try:
        data = port.type.encode(result)
    except Malformed as error:
        raise unsendable(port, error) from None
    return Message(Kind.OUTPUT, port.name, data, len(data))


class Outbox:
    def __init__(self, port: Port, limits: Limits, overwrites: bool) -> None:
        self.port = port
        self._overwrites = overwrites
        self._limits = limits
        self.items: deque[Message] = deque()
        """On disk and unread."""
        self.recent: list[Message] = []
        """Read as server-sent events, and kept for a client that reconnects."""
        self.turns: deque[Ticket] = deque()
        """The started exchanges that have yet to finish here, in order."""
        self.changed = Signal()
        self.staged = 0
        """Items on their way to disk."""
        self.bytes = 0
        self.sequence = 0
        self.finished = 0
        """The last exchange that has finished here."""
        self.latest = 0
        """The last exchange that has put anything here."""
        self.taken = 0
        self.ever_read = False

    def counters(self) -> list[int]:
        return [self.sequence, self.finished, self.latest, self.taken, self.ever_read]

    def restore(self, counters: list[int]) -> None:
        self.sequence, self.finished, self.latest, self.taken = counters[:4]
        self.ever_read = bool(counters[4])

    @property
    def drops(self) -> bool:
        """New items push old ones out, so it never holds the instance back."""
        return self._overwrites or (self._limits.unread_ports == "drop" and not self.ever_read)

    def full(self, promised: int = 0) -> bool:
        limits = self._limits
        if self.drops:
            heavy = self.staged > 0 and self.bytes >= limits.queue_bytes
            return heavy or self.staged + promised >= limits.queue_messages
        return len(self.items) + self.staged + promised >= limits.queue_messages or self.bytes >= limits.queue_bytes

    def stage(self, item: Message, exchange: int, last: bool) -> None:
        self.sequence += 1
        item.sequence, item.exchange = self.sequence, exchange
        self.staged += 1
        self.bytes += item.size
        self.latest = exchange
        if last:
            self.finished = exchange

    def publish(self, item: Message) -> list[Message]:
        """Makes a staged item readable. Returns those that had to go to make room."""
        self.staged -= 1
        self.items.append(item)
        self.changed.fire()
        dropped: list[Message] = []
        limits = self._limits
        while self.drops and len(self.items) > 1:
            if len(self.items) <= limits.queue_messages and self.bytes <= limits.queue_bytes:
                break
            dropped += self.take_through(self.items[0].sequence)
        return dropped

    def first_after(self, sequence: int) -> Message | None:
        if sequence >= self.taken:
            return self.items[0] if self.items else None
        if self.recent and self.recent[0].sequence <= sequence + 1 <= self.recent[-1].sequence:
            item = self.recent[sequence + 1 - self.recent[0].sequence]
            if item.sequence == sequence + 1:
                return item
        raise Gone(
            f"Item {sequence + 1} of port {self.port.name!r} has been read and is gone. Go on with after={self.taken}.",
            after=self.taken,
        )

    def take_through(self, sequence: int, keep: bool = False) -> list[Message]:
        """Marks the items up to this one as read. Returns those that are no longer needed."""
        items, read = self.items, []
        while items and items[0].sequence <= sequence:
            read.append(items.popleft())
            self.bytes -= read[-1].size
            self.taken = read[-1].sequence
        if not read:
            return read
        self.changed.fire()
        older, self.recent = self.recent + read, []
        if keep:
            room = self._limits.queue_bytes
            while older and len(self.recent) < _RECENT and (room := room - older[-1].size) >= 0:
                self.recent.append(older.pop())
            self.recent.reverse()
        return older

    def clear(self) -> list[Message]:
        dropped = self.take_through(self.sequence) + self.recent
        self.recent = []
        return dropped
