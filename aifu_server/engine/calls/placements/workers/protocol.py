"""What the server and a worker say to each other: pickled tuples of plain values, each behind its length."""

import pickle
from typing import Any, Final

_HEAD = 8


class Word:
    """Plain numbers, which pickle faster than an enum's members."""

    CALL: Final = 0
    ANSWER: Final = 1
    CANCEL: Final = 2

    READY: Final = 3
    DONE: Final = 4
    EMIT: Final = 5
    PULL: Final = 6
    PROGRESS: Final = 7
    LOADING: Final = 8
    UNFIT: Final = 9
    DONE_QUICKLY: Final = 10
    UNSTARTED: Final = 11


def frame(message: tuple[Any, ...]) -> bytes:
    payload = pickle.dumps(message, protocol=5)
    return len(payload).to_bytes(_HEAD) + payload


class Frames:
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
