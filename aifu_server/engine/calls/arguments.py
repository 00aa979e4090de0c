"""Defines what goes into a module's call and what comes out of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, Final

from aifu_server.engine.loading.native import PLAIN
from aifu_server.model.errors import AifuError

UNSAVED = b""
"""The saved state of a class that is no dataclass. It says only that its object exists."""


@dataclass(slots=True)
class Arguments:
    """Says what one call is to do."""

    inputs: Sequence[Any]
    """One plain value for each input port. A batch has one such row for each item."""
    object_key: str | None = None
    """Which object of a class to call. None for a function."""
    state: bytes | None = None
    """The object's saved fields. None for a new object."""
    close: bool = False
    """If True, the object is closed rather than called."""
    caller: tuple[str | None, str | None] | None = None
    """The account's name and the instance's id, for a module that takes a `Context`."""
    delivery: Any = PLAIN
    """The `Delivery` of the call's values. A batch has a list, with one for each item."""


@dataclass(slots=True)
class Result:
    """Holds what a successful call produced."""

    outputs: Sequence[Any]
    """One plain value for each output port. A batch has such a row, or an error, for each item."""
    state: bytes | None = None
    """The object's saved fields after the call. None for a function."""


Outcome = Result | AifuError


class Stop(Enum):
    """Tells a streaming call to stop. It is an enum so that it keeps its identity in another process."""

    STOP = "stop"


STOP: Final = Stop.STOP
