"""Defines the messages that the engine hands to the journal, and gets back from it after a restart."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple, cast

import orjson

from aifu_server.model.datatypes.files import File
from aifu_server.model.errors import AifuError
from aifu_server.model.lifecycle import Status

RECORD_BYTES = 100
"""What an idempotency record counts against `stored_bytes` beside its answer."""


class Kind(IntEnum):
    """Lists what a message can hold. The numbers are stored."""

    INPUT = 0
    OUTPUT = 1
    DONE = 2
    ERROR = 3
    STATE = 4


@dataclass(slots=True, eq=False)
class Message:
    """Holds one payload that is queued or stored: an input, an item of an output, or saved state."""

    kind: Kind
    port: str
    data: bytes | File | None
    """Port bytes, a bundle of files, an error's record or saved state. None while they are in the journal only."""
    size: int
    exchange: int = 0
    """0 for an input that has not joined an exchange yet."""
    sequence: int = 0
    """Of an input that has a `MaxAge`: when it came, in microseconds of Unix time."""
    crashes: int = 0
    """Of an input: how often its exchange was running on its own when the server died."""
    id: int = 0
    """Given by the journal."""
    removed: bool = False
    """It has left its queue, and no longer counts against any limit."""

    @property
    def in_memory(self) -> int:
        """Returns how many bytes of memory its payload takes."""
        return 0 if self.data is None or isinstance(self.data, File) else self.size


class Item(NamedTuple):
    """Holds what one read of an output port gives: a message, the end of an exchange, or an error."""

    kind: Kind
    data: bytes | File
    sequence: int
    exchange: int

    @property
    def error(self) -> AifuError:
        return AifuError.from_record(orjson.loads(cast(bytes, self.data)))


Committed = Callable[[AifuError | None], None]
"""Is called on the loop when a change is on disk, with None, or when it was refused, with the error."""


class IdempotencyRecord(NamedTuple):
    """Holds the answer to a request with an idempotency key. It commits together with that request's effect."""

    key: bytes
    fingerprint: bytes
    answer: bytes
    account: str | None = None
    """Whose `stored_bytes` it counts against."""
    owner: str | None = None
    """The instance, session or controller with which it is deleted."""


@dataclass(slots=True)
class Change:
    """Holds changes to an instance that commit together or not at all."""

    added: list[Message] = field(default_factory=list)
    updated: list[Message] = field(default_factory=list)
    removed: list[Message] = field(default_factory=list)
    counters: bytes | None = None
    status: Status | None = None
    idempotency: IdempotencyRecord | None = None
