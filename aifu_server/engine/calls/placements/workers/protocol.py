"""Defines the messages between the server and a worker: `(opcode, call number, content)`, pickled.

They hold only numbers, tuples and plain values, which pickle several times faster than enums and dataclasses.
"""

import pickle
import struct
from typing import Any, Final

_HEAD = struct.Struct("<QI")
"""The length of the pickle, and the number of buffers. Their lengths follow, then the pickle, then the buffers."""
_LARGE_BYTES = 1 << 16


class Opcode:
    """Names the kinds of message. Each comment gives the content."""

    # From the server:
    CALL: Final = 0  # the fields of `Arguments`, whether it streams, the request's id, and the placement's own fields
    REPLY: Final = 1  # the reply to EMIT or PULL
    CANCEL: Final = 2  # STOP

    # From the worker:
    READY: Final = 3
    LOAD_FAILED: Final = 4  # the reason
    DONE: Final = 5  # the fields of `Result`, or an error
    DONE_QUICKLY: Final = 6  # the same, from a call that took less than a millisecond
    NOT_STARTED: Final = 7
    EMIT: Final = 8  # one item's outputs
    PULL: Final = 9  # the number of an input port
    PROGRESS: Final = 10  # a fraction
    PAUSE_TIMEOUT: Final = 11
    RESUME_TIMEOUT: Final = 12


def frame(message: tuple[Any, ...]) -> list[bytes | memoryview]:
    """Pickles a message, and returns the pieces to send. Large buffers, such as an array's, are not copied."""
    large: list[memoryview] = []

    def in_band(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes < _LARGE_BYTES:
            return True
        large.append(buffer.raw())
        return False

    payload = pickle.dumps(message, protocol=5, buffer_callback=in_band)
    lengths = struct.pack(f"<{len(large)}Q", *map(len, large)) if large else b""
    return [_HEAD.pack(len(payload), len(large)) + lengths + payload, *large]


class Frames:
    """Reads the messages that `frame` made from a stream of bytes."""

    def __init__(self) -> None:
        self._unread = bytearray()
        self._payload = bytearray()
        self._buffers: list[bytearray] = []
        self._unfilled: list[memoryview] = []
        """What is still to come of the present message's buffers, the next one last."""

    @property
    def space(self) -> memoryview | None:
        """Returns the memory in which the next bytes belong, if any. Fill its start, and then call `filled`."""
        return self._unfilled[-1] if self._unfilled else None

    def filled(self, count: int) -> list[Any]:
        """Returns the message, if these bytes complete it."""
        if rest := self._unfilled.pop()[count:]:
            self._unfilled.append(rest)
        if self._unfilled:
            return []
        buffers, self._buffers = self._buffers, []
        return [pickle.loads(self._payload, buffers=buffers)]

    def feed(self, data: bytes) -> list[Any]:
        """Returns the messages that these bytes complete."""
        messages: list[Any] = []
        unread = self._unread
        unread += self._fill(data, messages) if self._unfilled else data
        while len(unread) >= _HEAD.size:
            size, count = _HEAD.unpack_from(unread)
            start = _HEAD.size + 8 * count
            if len(unread) < start + size:
                break
            if not count:
                messages.append(pickle.loads(unread[start : start + size]))
                del unread[: start + size]
                continue
            self._payload = unread[start : start + size]
            self._buffers = list(map(bytearray, struct.unpack_from(f"<{count}Q", unread, _HEAD.size)))
            self._unfilled = [memoryview(each) for each in reversed(self._buffers)]
            unread[:] = self._fill(bytes(unread[start + size :]), messages)
        return messages

    def _fill(self, data: bytes, messages: list[Any]) -> memoryview:
        """Moves bytes into the buffers that wait for them, and returns the rest."""
        rest = memoryview(data)
        while rest and (space := self.space):
            count = min(len(space), len(rest))
            space[:count], rest = rest[:count], rest[count:]
            messages += self.filled(count)
        return rest
