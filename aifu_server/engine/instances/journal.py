"""Writes an instance's changes to the journal, in order."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

from aifu_server.concurrency.futures import resolve
from aifu_server.engine.instances.quota import Quota, check_stored
from aifu_server.model.datatypes.files import File
from aifu_server.model.errors import AifuError
from aifu_server.model.lifecycle import Status
from aifu_server.model.messages import Change, Committed, Message
from aifu_server.scratch import spooled

_LAZY_SECONDS = 0.25


class Journal(Protocol):
    """Stores one instance. Changes commit in the order of writing, but a client's change of status may overtake."""

    def write(self, change: Change, done: Committed, *, fail_fast: bool) -> None:
        """Queues the change. Without `fail_fast`, a failure that may pass is retried until it commits."""

    def discard_pending(self) -> None:
        """Drops the payloads that are still on their way to disk, once the instance's Stop is stored."""

    async def load(self, message: Message, as_file: bool) -> bytes | File | None:
        """Returns the message's payload, or None if the message has been removed."""


class WriteBuffer:
    """Passes an instance's changes to its journal, and keeps its quota in step with them.

    What one call is given commits together. The server's own changes in one iteration of the loop are sent as one.
    If the instance is not durable, no message is stored, and each change counts as committed when it is sent.
    """

    def __init__(
        self, journal: Journal, quota: Quota, counters: Callable[[], bytes], fail: Callable[[str], None]
    ) -> None:
        """`counters` gives the instance's sequence numbers, which are stored with each of the server's changes.

        `fail` gets the reason if one of those changes can never be stored.
        """
        self._fail = fail
        self.durable = quota.durable
        self._journal = journal
        self.quota = quota
        self._counters = counters
        self._sent = 0
        self._loop = asyncio.get_running_loop()
        self._buffered: Change | None = None
        self._callbacks: list[Callable[[], None]] = []
        self._flush_soon = False
        self._flush_later = False

    def check_growth(self, change: Change) -> None:
        """Raises `Busy` if a client's change would take its account further past `stored_bytes`."""
        growth = sum(each.size for each in change.added) - sum(each.size for each in change.removed)
        if (growth := growth + (len(change.idempotency.answer) if change.idempotency else 0)) > 0:
            check_stored(self.quota.stored, growth)

    def request(self, change: Change, then: Committed) -> "asyncio.Future[None]":
        """Commits a client's change, which a full disk refuses. `then` is called even if the client has left."""
        future = self._loop.create_future()

        def done(error: AifuError | None) -> None:
            if error is None:
                self.quota.evict(change.added)
            self.quota.refund(change.added if error else change.removed)
            then(error)
            resolve(future, error)

        if self._flush_soon:
            self.flush()
        self.quota.charge(change.added)
        if self.durable:
            self._journal.write(change, done, fail_fast=True)
        elif change.status or change.idempotency:
            self._journal.write(Change(status=change.status, idempotency=change.idempotency), done, fail_fast=True)
        else:
            done(None)
        return future

    def write(
        self,
        *,
        added: Sequence[Message] = (),
        updated: Sequence[Message] = (),
        removed: Sequence[Message] = (),
        then: Callable[[], None] | None = None,
    ) -> None:
        """Queues a change of the server's own, which is retried until it commits. `then` is called after that."""
        if not (added or updated or removed or then):
            return
        change = self._buffered = self._buffered or Change()
        if added:
            self.quota.charge(added)
            change.added += added
        if removed:
            change.removed += self.quota.refund(removed)
        change.updated += updated
        if then:
            self._callbacks.append(then)
        if not self._flush_soon:
            self._flush_soon = True
            self._loop.call_soon(self.flush)

    def write_status(self, status: Status) -> None:
        """Queues a change of status that the server has made by itself."""
        self._journal.write(Change(status=status), lambda _: None, fail_fast=False)

    def remove_later(self, messages: Iterable[Message]) -> None:
        """Deletes the messages, and stores the counters, within 250 ms. A crash before then redelivers them."""
        self._buffered = self._buffered or Change()
        self._buffered.removed += self.quota.refund(messages)
        if not self._flush_later:
            self._flush_later = True
            self._loop.call_later(_LAZY_SECONDS, self._flush_late)

    @property
    def behind(self) -> bool:
        """Tells whether something that was given to `write` may not be on disk yet."""
        return self._flush_soon or self._sent > 0

    def committed(self) -> "asyncio.Future[None]":
        """Returns a future that resolves once everything written so far is on disk."""
        future = self._loop.create_future()
        self.write(then=lambda: resolve(future))
        return future

    def flush(self) -> None:
        """Sends the buffered changes to the journal now."""
        change, callbacks = self._buffered, self._callbacks
        self._buffered, self._callbacks, self._flush_soon = None, [], False
        if change is None:
            return

        def done(error: AifuError | None) -> None:
            self._sent -= 1
            if error:
                self._fail(error.detail)  # its outputs can still be read, from memory
            else:
                self.quota.evict(change.added)
            for callback in callbacks:
                callback()

        self._sent += 1
        if self.durable:
            change.counters = self._counters()
            self._journal.write(change, done, fail_fast=False)
        else:
            done(None)

    async def load(self, message: Message, as_file: bool) -> bytes | File | None:
        """Returns the payload from memory or from disk, or None if the message has been removed from both.

        With `as_file`, a large one comes as a file, which lasts as long as the calling task.
        """
        data = message.data
        if isinstance(data, File):  # which has no path any more, and a worker process needs one
            return await spooled(data)
        return data if data is not None else await self._journal.load(message, as_file)

    def _flush_late(self) -> None:
        self._flush_later = False
        self.flush()
