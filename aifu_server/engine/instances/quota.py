"""Counts the bytes of an instance's messages against the limits on memory and on storage."""

from collections.abc import Iterable
from dataclasses import dataclass

from aifu_server.model.datatypes.files import File
from aifu_server.model.errors import Busy
from aifu_server.model.messages import Kind, Message


@dataclass(slots=True)
class Meter:
    """Holds a limit in bytes, and how much of it is in use."""

    limit: int
    used: int = 0


def check_stored(stored: Meter, size: int) -> None:
    """Raises `Busy` if an account may not store this many more bytes."""
    if stored.used + size > stored.limit:
        raise Busy(
            "This account is at [limits] stored_bytes. Read outputs, stop instances, or delete sessions or jobs, "
            "then send again."
        )


@dataclass(frozen=True, slots=True)
class Quota:
    """Charges one instance's messages to the server's memory and to its account's storage."""

    memory: Meter
    stored: Meter
    durable: bool
    """Payloads are on disk too, so they can leave memory."""

    def check(self, size: int) -> None:
        """Raises `Busy` if there is no room for this many more bytes."""
        check_stored(self.stored, size)
        if not self.durable and self.memory.used + size > self.memory.limit:
            raise Busy("The server is at [limits] memory_bytes. Send again later, or use a durable instance.")

    def charge(self, messages: Iterable[Message]) -> None:
        for message in messages:
            self.stored.used += message.size
            self.memory.used += message.in_memory

    def refund(self, messages: Iterable[Message]) -> list[Message]:
        """Marks the messages as removed and stops counting them. Returns those that were not removed before."""
        refunded = [message for message in messages if not message.removed]
        for message in refunded:
            message.removed = True
            self.stored.used -= message.size
            self.memory.used -= message.in_memory
        return refunded

    def evict(self, messages: Iterable[Message]) -> None:
        """Drops committed payloads from memory while it is over its limit. State always goes: the driver has a copy."""
        memory = self.memory
        for message in messages:
            over = self.durable and (memory.used > memory.limit or isinstance(message.data, File))
            if (over or message.kind is Kind.STATE) and message.data and not message.removed:
                memory.used -= message.in_memory
                message.data = None
