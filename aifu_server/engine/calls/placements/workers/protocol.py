"""Defines the messages between the server and a worker: `(opcode, call number, content)`, pickled.

They hold only numbers, tuples and plain values, which pickle several times faster than enums and dataclasses.
"""

import pickle
from typing import Any, Final

_HEAD = 8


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


def frame(message: tuple[Any, ...]) -> bytes:
    """Pickles a message and puts its length in front."""
    payload = pickle.dumps(message, protocol=5)
    return len(payload).to_bytes(_HEAD) + payload


class Frames:
    """Splits a stream of bytes into the payloads that `frame` made."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> list[bytearray]:
        buffer = self._buffer
        buffer += data
        payloads = []
        while len(buffer) >= _HEAD and len(buffer) >= (end := _HEAD + int.from_bytes(buffer[:_HEAD])):
            payloads.append(buffer[_HEAD:end])
            del buffer[:end]
        return payloads
