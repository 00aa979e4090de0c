"""What the engine tells an observer about a module's calls."""

from collections.abc import Sequence
from contextvars import Context
from typing import NamedTuple, Protocol

from aifu_server.model.errors import AifuError


class TracedExchange(Protocol):
    """An exchange as an observer sees it: an identity, and the context of the request that started it."""

    context: Context


class CallReport(NamedTuple):
    """Describes one finished call."""

    module: str
    seconds: float
    error: AifuError | None
    cancelled: bool
    """It was told to stop, other than by its timeout."""
    batched: bool
    exchanges: Sequence[TracedExchange]
