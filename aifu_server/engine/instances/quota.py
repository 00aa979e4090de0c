"""Counts the bytes of an instance's messages against the limits on memory and on storage."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, nullcontext
from dataclasses import dataclass

from aifu_server.concurrency.memory import SMALL_BYTES, Hold, Memory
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
            "This account is at [limits] stored_bytes. Read outputs, stop instances, or delete sessions, jobs, "
            "uploads or controllers, then send again."
        )


@dataclass(frozen=True, slots=True)
class Quota:
    """Charges one instance's messages to the server's memory and to its account's storage."""

    owner: str
    memory: Memory
    stored: Meter
    streams: asyncio.Semaphore
    """Bounds the account's queued exchanges that keep a thread until their stream is read."""
    durable: bool
    """Payloads are on disk too, so they can leave memory."""

    def check(self, size: int) -> None:
        """Raises `Busy` if there is no room for this many more bytes."""
        check_stored(self.stored, size)
        if not self.durable and not self.memory.may_queue(self.owner, size):
            raise Busy("The server is at [limits] memory_bytes. Send again later, or use a durable instance.")

    def charge(self, messages: Iterable[Message]) -> None:
        for message in messages:
            self.stored.used += message.size
            self.memory.count_queued(self.owner, message.in_memory)

    def refund(self, messages: Iterable[Message]) -> list[Message]:
        """Marks the messages as removed and stops counting them. Returns those that were not removed before."""
        refunded = [message for message in messages if not message.removed]
        for message in refunded:
            message.removed = True
            self.stored.used -= message.size
            self.memory.count_queued(self.owner, -message.in_memory)
        return refunded

    def evict(self, messages: Iterable[Message]) -> None:
        """Drops committed payloads while queues take a quarter of memory. State always goes: the driver has a copy."""
        memory = self.memory
        for message in messages:
            over = self.durable and (memory.queued > memory.limit >> 2 or isinstance(message.data, File))
            if (over or message.kind is Kind.STATE) and message.data and not message.removed:
                memory.count_queued(self.owner, -message.in_memory)
                message.data = None

    @asynccontextmanager
    async def room_to_run(self, size: int, thread: bool, on_held: Callable[[], None] | None) -> AsyncIterator[None]:
        """Waits until a queued exchange may load its inputs, and keep a thread if it needs one."""
        if on_held and thread and self.streams.locked():
            on_held()
        async with self.streams if thread else nullcontext():
            with Hold(self.memory, self.owner, queued=True) as hold:
                if size > SMALL_BYTES:
                    await hold.grow(size)
                yield
