"""An instance's dealings with the journal, and the bytes that it holds."""

import asyncio
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

from aifu_server.concurrency.futures import resolve
from aifu_server.model.errors import AifuError, Busy
from aifu_server.model.messages import Change, Committed, Kind, Message

_LAZY_SECONDS = 0.25


class Journal(Protocol):
    """Of one instance. Changes commit in the order in which they are written; a client's status may overtake."""

    def write(self, change: Change, done: Committed, *, refusable: bool) -> None:
        """Calls `done` on the loop. A change that is not refusable is retried until it commits."""

    def void(self) -> None:
        """The instance is stopped, on disk too, so payloads on their way there need not arrive."""

    async def load(self, message: Message) -> bytes | None:
        """None if the message has been removed."""


@dataclass(slots=True)
class Meter:
    limit: int
    used: int = 0


class Ledger:
    """Gathers what the engine does in one turn of the loop into one change, and counts the bytes held."""

    def __init__(
        self, journal: Journal, durable: bool, memory: Meter, stored: Meter, counters: Callable[[], bytes]
    ) -> None:
        self.durable = durable
        self._journal = journal
        self._memory = memory
        self._stored = stored
        self._counters = counters
        self._loop = asyncio.get_running_loop()
        self._open: Change | None = None
        self._then: list[Callable[[], None]] = []
        self._due = False
        self._lazy = False

    def admit(self, size: int) -> None:
        """Raises `Busy` if there is no room for this many more bytes."""
        if self._stored.used + size > self._stored.limit:
            raise Busy("This account is at [limits] stored_bytes. Read outputs or stop instances, then send again.")
        if not self.durable and self._memory.used + size > self._memory.limit:
            raise Busy("The server is at [limits] memory_bytes. Send again later, or use a durable instance.")

    def charge(self, message: Message) -> None:
        self._stored.used += message.size
        if message.data is not None:
            self._memory.used += message.size

    def add(self, message: Message, then: Callable[[], None] | None = None) -> None:
        self.charge(message)
        self._change(then).added.append(message)

    def update(self, messages: Iterable[Message]) -> None:
        self._change().updated.extend(messages)

    def remove(self, messages: Iterable[Message], then: Callable[[], None] | None = None) -> None:
        if (refunded := self._refund(messages)) or then:
            self._change(then).removed.extend(refunded)

    def forget(self, messages: Iterable[Message]) -> None:
        """`remove`, but in no hurry: after a crash they may be back."""
        if self._open is None:
            self._open = Change()
        self._open.removed.extend(self._refund(messages))
        if not self._lazy:
            self._lazy = True
            self._loop.call_later(_LAZY_SECONDS, self._flush_late)

    def committed(self) -> "asyncio.Future[None]":
        """Resolves once everything so far is on disk."""
        future = self._loop.create_future()
        self._change(lambda: resolve(future))
        return future

    def request(self, change: Change, then: Committed) -> "asyncio.Future[None]":
        """A client's change, which a full disk refuses. `then` hears of it even if the client has left by then."""
        future = self._loop.create_future()

        def done(error: AifuError | None) -> None:
            if error is None:
                self._spill(change.added)
                self._refund(change.removed)
            else:
                self._refund(change.added)
            then(error)
            resolve(future, error)

        if self._due:
            self.flush()
        for message in change.added:
            self.charge(message)
        if self.durable:
            self._journal.write(change, done, refusable=True)
        elif change.status or change.idempotency:
            self._journal.write(Change(status=change.status, idempotency=change.idempotency), done, refusable=True)
        else:
            done(None)
        return future

    def record(self, change: Change) -> None:
        """The server's own change of status."""
        self._journal.write(change, lambda _: None, refusable=False)

    def flush(self) -> None:
        change, then = self._open, self._then
        self._open, self._then, self._due = None, [], False
        if change is None:
            return

        def done(_: AifuError | None) -> None:
            self._spill(change.added)
            for callback in then:
                callback()

        if self.durable:
            change.counters = self._counters()
            self._journal.write(change, done, refusable=False)
        else:
            done(None)

    async def load(self, message: Message) -> bytes | None:
        return message.data if message.data is not None else await self._journal.load(message)

    def _change(self, then: Callable[[], None] | None = None) -> Change:
        if self._open is None:
            self._open = Change()
        if then:
            self._then.append(then)
        if not self._due:
            self._due = True
            self._loop.call_soon(self.flush)
        return self._open

    def _flush_late(self) -> None:
        self._lazy = False
        self.flush()

    def _spill(self, messages: Iterable[Message]) -> None:
        """Past the memory limit, what is on disk stays there alone. So does state, which the instance has anyway."""
        memory = self._memory
        for message in messages:
            over = self.durable and memory.used > memory.limit
            if (over or message.kind is Kind.STATE) and message.data and not message.released:
                memory.used -= message.size
                message.data = None

    def _refund(self, messages: Iterable[Message]) -> list[Message]:
        refunded = [message for message in messages if not message.released]
        for message in refunded:
            message.released = True
            self._stored.used -= message.size
            if message.data is not None:
                self._memory.used -= message.size
        return refunded
