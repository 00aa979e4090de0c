"""Carries a stream from its producers to one consumer."""

from collections import deque
from typing import Any

from aifu_server.concurrency.signal import Signal
from aifu_server.model.datatypes import footprint
from aifu_server.model.errors import AifuError, TooLarge

Key = tuple[int, ...]
"""Identifies an item of a stream, with one index for each generator that it came through."""

DEPTH = 8
_ENTRY_BYTES = 128


class Pipe:
    """Queues entries, each a key and a value, and makes the producer wait while eight are unread.

    A pipe with `buffer_bytes` is limited by that instead, and never makes the producer wait. It is for a consumer that
    may not read until the producer has finished.
    """

    def __init__(self, writers: int, buffer_bytes: int | None) -> None:
        """Makes a pipe whose stream ends after `writers` calls of `close`."""
        self._entries: deque[tuple[Key, Any]] = deque()
        self._writers = writers
        self._room = buffer_bytes
        self._changed = Signal()
        self.error: AifuError | None = None
        self.abandoned = False
        self.flows = False
        """True once the stream is known to exist, even with no item: the modules that make it were not skipped."""

    def is_full(self) -> bool:
        return self._room is None and len(self._entries) >= DEPTH

    @property
    def ready(self) -> bool:
        return bool(self._entries) or not self._writers or self.error is not None

    def put(self, key: Key, value: Any) -> None:
        """Adds an entry. Raises `TooLarge` if that exceeds `buffer_bytes`."""
        if self.abandoned or self.error:
            return
        if self._room is not None:
            self._room -= _size(value)
            if self._room < 0:
                raise TooLarge(
                    "A stream had to wait whole for a module that needs its end, and outgrew [limits] queue_bytes."
                )
        self._entries.append((key, value))
        self._changed.fire()

    def close(self, error: AifuError | None = None) -> None:
        self._writers -= 1
        self.fail(error)

    def fail(self, error: AifuError | None) -> None:
        """Makes the consumer get the error, if there is one, after the entries that are queued."""
        self.error = self.error or error
        self._changed.fire()

    def abandon(self) -> None:
        """Drops all entries, present and future, because the consumer reads no more."""
        self.abandoned = True
        self._entries.clear()
        self._changed.fire()

    async def room(self) -> None:
        while self.is_full():
            await self._changed.wait()

    async def filled(self) -> bool:
        """Waits for an entry, and returns False at the end. Raises the producer's error once no entry is left."""
        while not self.ready:
            await self._changed.wait()
        if not self._entries and self.error is not None:
            raise self.error
        return bool(self._entries)

    async def get(self) -> tuple[Key, Any] | None:
        if not self._entries and not await self.filled():
            return None
        _, value = entry = self._entries.popleft()
        if self._room is not None:
            self._room += _size(value)
        self._changed.fire()
        return entry


def _size(value: Any) -> int:
    return footprint(value) + _ENTRY_BYTES
