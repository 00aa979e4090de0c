"""The bounded buffer between a stream's producer and one consumer."""

from collections import deque
from typing import Any

from aifu_server.concurrency.signal import Signal
from aifu_server.model.datatypes import footprint
from aifu_server.model.errors import AifuError, TooLarge

Key = tuple[int, ...]
"""Which item of which item: one index for each generator of the scope."""

_DEPTH = 8
_TOKEN_BYTES = 128


class Pipe:
    def __init__(self, writers: int, elastic_bytes: int | None) -> None:
        """With `elastic_bytes`, the producer is never held back, because the consumer may be waiting for its end."""
        self._tokens: deque[tuple[Key, Any]] = deque()
        self._writers = writers
        self._room = elastic_bytes
        self._changed = Signal()
        self.error: AifuError | None = None
        self.abandoned = False

    @property
    def full(self) -> bool:
        return self._room is None and len(self._tokens) >= _DEPTH

    @property
    def ready(self) -> bool:
        return bool(self._tokens) or not self._writers or self.error is not None

    def put(self, key: Key, value: Any) -> None:
        """Raises `TooLarge` when an elastic pipe is exhausted."""
        if self.abandoned or self.error:
            return
        if self._room is not None:
            self._room -= _size(value)
            if self._room < 0:
                raise TooLarge(
                    "A stream had to wait whole for a module that needs its end, and outgrew [limits] queue_bytes."
                )
        self._tokens.append((key, value))
        self._changed.fire()

    def close(self, error: AifuError | None = None) -> None:
        self._writers -= 1
        self.break_off(error)

    def break_off(self, error: AifuError | None) -> None:
        """The consumer gets what is buffered, and then the error."""
        self.error = self.error or error
        self._changed.fire()

    def abandon(self) -> None:
        """The consumer wants no more."""
        self.abandoned = True
        self._tokens.clear()
        self._changed.fire()

    async def room(self) -> None:
        while self.full:
            await self._changed.wait()

    async def filled(self) -> bool:
        """Waits for a token or the end. Raises the producer's error once the tokens before it are taken."""
        while not self.ready:
            await self._changed.wait()
        if not self._tokens and self.error is not None:
            raise self.error
        return bool(self._tokens)

    async def get(self) -> tuple[Key, Any] | None:
        if not await self.filled():
            return None
        token = self._tokens.popleft()
        if self._room is not None:
            self._room += _size(token[1])
        self._changed.fire()
        return token


def _size(value: Any) -> int:
    return footprint(value) + _TOKEN_BYTES
