"""Carries the requests and the outcome of a call that runs off the loop to the task that awaits it."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from aifu_server.engine.calls.arguments import Outcome


@dataclass(slots=True)
class Emit:
    """Asks the engine to take an item that a generator has yielded."""

    outputs: Sequence[Any]


@dataclass(slots=True)
class Pull:
    """Asks the engine for the next item of an iterator input."""

    port: int


Event = Emit | Pull | Outcome


class CallEvents:
    """Hands one call's events to its task, one at a time. Call `deliver` on the loop only."""

    __slots__ = ("next", "number", "pending", "worker")
    number: int
    """The call's number in the messages of its worker process or actor."""

    def __init__(self, first: "asyncio.Future[Event]") -> None:
        self.next = first
        self.pending: Event | None = None
        """An outcome that arrived before the task had taken the request in `next`."""
        self.worker: Any = None
        """Where the placement sends its replies to `Emit` and `Pull`."""

    def deliver(self, event: Event) -> None:
        if self.next.done():
            self.pending = event
        else:
            self.next.set_result(event)
