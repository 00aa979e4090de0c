"""Defines the modes of an instance: how inputs become exchanges, and which item a read gives."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from aifu_server.engine.instances.input_queue import InputQueue, no_input
from aifu_server.engine.instances.journal import WriteBuffer
from aifu_server.engine.instances.output_queue import OutputQueue
from aifu_server.model.messages import Kind, Message

_NOTHING = Message(Kind.DONE, "", b"", 0)


class Mode(ABC):
    """Makes the decisions that differ between modes. It changes the queues, and starts no exchange."""

    name: ClassVar[str]
    overwrites: ClassVar[bool]
    """A new message replaces the one before it, on inputs and on outputs. A read takes nothing."""
    continuous: ClassVar[bool] = False
    """Each message is an exchange of its own, and no output gets `done`."""

    def __init__(self, inputs: InputQueue, outputs: Sequence[OutputQueue], writes: WriteBuffer) -> None:
        self._inputs = inputs
        self._outputs = outputs
        self._writes = writes

    @abstractmethod
    def on_accepted(self) -> None:
        """Is called when a client's input is on disk, before it is queued."""

    @abstractmethod
    def add_input(self, message: Message, reading: bool) -> None:
        """Queues a message that was sent to one port. `reading` tells whether a read is waiting."""

    @abstractmethod
    def flush_inputs(self) -> None:
        """Groups the waiting messages into exchanges, without waiting for any that may be left out."""

    @abstractmethod
    def on_read(self, queue: OutputQueue, after: int | None) -> None:
        """Queues the exchange that a read causes, if there is one."""

    @abstractmethod
    def obsolete_items(self, queue: OutputQueue, newest: Message) -> list[Message]:
        """Takes and returns the items that a newly published one pushes out."""

    @abstractmethod
    def next_item(self, queue: OutputQueue, after: int | None, keep: bool) -> Message | None:
        """Returns the item that a read gives now, or None if the read must wait."""

    def _add_exchange(self, messages: list[Message]) -> None:
        if messages:
            self._writes.write(updated=self._inputs.add_exchange(messages).inputs)
        else:
            marker = self._inputs.add_exchange([no_input()]).inputs
            self._inputs.count(marker, +1)
            self._writes.write(added=marker)


class StreamMode(Mode):
    """Treats every port as a queue. An exchange begins as soon as its inputs are together."""

    name = "stream"
    overwrites = False

    def on_accepted(self) -> None:
        pass

    def add_input(self, message: Message, reading: bool) -> None:
        self._inputs.by_port[message.port].append(message)
        self._group(force=reading)

    def flush_inputs(self) -> None:
        self._group(force=True)

    def _group(self, force: bool) -> None:
        """Forms exchanges while every required port has a message.

        If an optional port is empty, it also takes `force`, or a second message on some port.
        """
        inputs = self._inputs
        while any(lengths := [len(queue) for queue in inputs.by_port.values()]) and not inputs.missing():
            if not (force or all(lengths) or max(lengths) > 1):
                break
            self._add_exchange(inputs.take_first())

    def on_read(self, queue: OutputQueue, after: int | None) -> None:
        if len(self._inputs.ports) > 1:
            self.flush_inputs()
        elif not self._inputs.ports:
            coming = queue.pending or self._inputs.exchanges or queue.sequence > max(queue.taken, after or 0)
            if not coming:
                self._add_exchange([])

    def obsolete_items(self, queue: OutputQueue, newest: Message) -> list[Message]:
        return queue.drop_overflow()

    def next_item(self, queue: OutputQueue, after: int | None, keep: bool) -> Message | None:
        if after is None:
            return queue.items[0] if queue.items else None
        if queue.items and queue.items[0].sequence <= after:
            self._writes.remove_later(queue.take_through(after, keep))
        return queue.first_after(after)


class ContinuousMode(StreamMode):
    """Treats every port as a queue, and lets no input wait for another."""

    name = "continuous"
    continuous = True


class TurnMode(Mode):
    """Keeps one value on each port. The first read runs the exchange, and its results stay until the next input."""

    name = "turn"
    overwrites = True

    def on_accepted(self) -> None:
        for queue in self._outputs:
            self._writes.remove_later(queue.clear())

    def add_input(self, message: Message, reading: bool) -> None:
        earlier = self._inputs.by_port[message.port]
        if earlier:
            self._inputs.count(earlier, -1)
            self._writes.write(removed=[earlier.pop()])
        earlier.append(message)

    def flush_inputs(self) -> None:
        if messages := self._inputs.take_first():  # modules that lack an input are skipped
            self._add_exchange(messages)

    def on_read(self, queue: OutputQueue, after: int | None) -> None:
        self.flush_inputs()
        if not self._inputs.ports and not self._inputs.last_number:
            self._add_exchange([])

    def obsolete_items(self, queue: OutputQueue, newest: Message) -> list[Message]:
        # A `done` may follow the last message of a stream, which is the one to give.
        return queue.take_through(newest.sequence - (2 if newest.kind is Kind.DONE else 1))

    def next_item(self, queue: OutputQueue, after: int | None, keep: bool) -> Message | None:
        if queue.staged or queue.pending or self._inputs.exchanges:
            return None
        newest = (item for item in reversed(queue.items) if item.exchange == queue.latest)
        return next((item for item in newest if item.kind is not Kind.DONE), _NOTHING)


MODES: dict[str, type[Mode]] = {mode.name: mode for mode in (StreamMode, ContinuousMode, TurnMode)}
