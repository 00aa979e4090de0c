"""The text that every server gets, and what it must make of it."""

from dataclasses import dataclass

CONNECTIONS = 32
JSON = {"Content-Type": "application/json"}
TEXT = {"Content-Type": "text/plain"}


@dataclass(frozen=True)
class Message:
    text: bytes
    answer: bytes


def _message(size: int) -> Message:
    words = (b"the quick brown fox jumps over the lazy dog, " * (size // 45 + 1))[: size - 3] + b"."
    return Message(b" " + words + b" ", words.upper()[::-1])


SMALL = _message(64)
LARGE = _message(1 << 20)
