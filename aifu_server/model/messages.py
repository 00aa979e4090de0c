"""What the engine hands to the journal, and gets back from it after a restart."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from aifu_server.model.errors import AifuError
from aifu_server.model.lifecycle import Status


class Kind(IntEnum):
    """The numbers are stored."""

    INPUT = 0
    OUTPUT = 1
    DONE = 2
    ERROR = 3
    STATE = 4


@dataclass(slots=True, eq=False)
class Message:
    kind: Kind
    port: str
    data: bytes | None
    """Port bytes, an error's record or saved state. None while they are on disk only."""
    size: int
    exchange: int = 0
    """0 for an input that has not joined an exchange yet."""
    sequence: int = 0
    attempts: int = 0
    """Of an input: how often its exchange was running on its own when the server died."""
    id: int = 0
    """Given by the journal."""
    released: bool = False
    """No longer counted against any limit."""


Committed = Callable[[AifuError | None], None]
"""Is called on the loop when a change is on disk, with None, or when it was refused, with the error."""


class IdempotencyRecord(NamedTuple):
    """The answer to a request with an idempotency key. It commits together with that request's effect."""

    key: bytes
    fingerprint: bytes
    answer: bytes


@dataclass(slots=True)
class Change:
    """One atomic step of an instance."""

    added: list[Message] = field(default_factory=list)
    updated: list[Message] = field(default_factory=list)
    removed: list[Message] = field(default_factory=list)
    counters: bytes | None = None
    status: Status | None = None
    idempotency: IdempotencyRecord | None = None
