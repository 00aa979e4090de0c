"""Queues the items of one output port."""

from collections import deque
from typing import cast

import orjson

from aifu_server.concurrency.signal import Signal
from aifu_server.engine.instances.input_queue import QueuedExchange
from aifu_server.model.bundles import strict_bytes
from aifu_server.model.codec import unsendable
from aifu_server.model.errors import AifuError, Gone, Malformed
from aifu_server.model.graph import Port
from aifu_server.model.messages import Kind, Message
from aifu_server.model.sinks import Rendered
from aifu_server.settings import Limits

_RECENT = 256


def as_item(port: Port, result: object) -> Message:
    """Returns the queue's item for a plain value, for an error, or for None, which stands for `done`."""
    if isinstance(result, Rendered):
        return cast(Message, result.value)
    if result is None:
        return Message(Kind.DONE, port.name, b"", 0)
    if isinstance(result, AifuError):
        record = orjson.dumps(result.record())
        return Message(Kind.ERROR, port.name, record, len(record))
    try:
        data = strict_bytes(port, result)
    except Malformed as error:
        raise unsendable(port, error) from None
    return Message(Kind.OUTPUT, port.name, data, len(data))


class OutputQueue:
    """Numbers and holds one port's items. An item is staged, then published once it is on disk, and then taken."""

    def __init__(self, index: int, port: Port, limits: Limits, overwrites: bool) -> None:
        self.port = port
        self.bit = 1 << index
        """Is in the reach of each exchange that can give this port anything."""
        self._overwrites = overwrites
        self._limits = limits
        self.items: deque[Message] = deque()
        """The items that are published and not yet taken."""
        self.recent: list[Message] = []
        """Items that were read as server-sent events, kept for a client that reconnects."""
        self.pending: deque[QueuedExchange] = deque()
        """The exchanges that have started and have yet to finish on this port, in order."""
        self.changed = Signal()
        self.staged = 0
        """The number of items that are on their way to disk."""
        self.bytes = 0
        self.sequence = 0
        """The number of the newest item."""
        self.finished = 0
        """The last exchange that has finished on this port."""
        self.latest = 0
        """The last exchange that has given this port any item."""
        self.taken = 0
        """The number of the last item that was taken."""
        self.ever_read = False

    def counters(self) -> list[int]:
        return [self.sequence, self.finished, self.latest, self.taken, self.ever_read]

    def restore(self, counters: list[int] | None, items: list[Message]) -> None:
        """Takes on what the journal has stored."""
        if counters:
            self.sequence, self.finished, self.latest, self.taken = counters[:4]
            self.ever_read = bool(counters[4])
        self.recent = [item for item in items if item.sequence <= self.taken]
        self.items = deque(item for item in items if item.sequence > self.taken)
        self.bytes = sum(item.size for item in self.items)
        # On a full disk, items that were read are deleted ahead of the counters.
        self.taken = self.items[0].sequence - 1 if self.items else self.sequence

    @property
    def drops(self) -> bool:
        """Tells whether new items push old ones out, so that the queue never holds the instance back."""
        return self._overwrites or (self._limits.unread_ports == "drop" and not self.ever_read)

    def full(self, promised: int = 0) -> bool:
        """Tells whether the queue is at a limit, counting `promised` items that are still to come."""
        limits = self._limits
        if self.drops:
            heavy = self.staged > 0 and self.bytes >= limits.queue_bytes
            return heavy or self.staged + promised >= limits.queue_messages
        return len(self.items) + self.staged + promised >= limits.queue_messages or self.bytes >= limits.queue_bytes

    def stage(self, item: Message, exchange: int) -> None:
        """Gives an item its number before it is written."""
        self.sequence += 1
        item.sequence, item.exchange = self.sequence, exchange
        self.staged += 1
        self.bytes += item.size
        self.latest = exchange

    def publish(self, item: Message) -> None:
        """Makes a staged item readable."""
        self.staged -= 1
        self.items.append(item)
        self.changed.fire()

    def drop_overflow(self) -> list[Message]:
        """Takes and returns the oldest items while a queue that drops is over a limit. The newest always stays."""
        dropped: list[Message] = []
        limits = self._limits
        while self.drops and len(self.items) > 1:
            if len(self.items) <= limits.queue_messages and self.bytes <= limits.queue_bytes:
                break
            dropped += self.take_through(self.items[0].sequence)
        return dropped

    def first_after(self, sequence: int) -> Message | None:
        """Returns the item that follows this one, or None if it has yet to come. Raises `Gone` if it is deleted."""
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
        """Takes the items up to this one, and with `keep` adds them to `recent`. Returns those that can be deleted."""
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
        """Takes and returns every item."""
        dropped = self.take_through(self.sequence) + self.recent
        self.recent = []
        return dropped
