"""What every placement does, and the part that all those off the event loop share."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from aifu_server.engine.calls.call import Call
from aifu_server.engine.calls.invoker import Outcome
from aifu_server.model.errors import AifuError

if TYPE_CHECKING:
    from aifu_server.engine.calls.module import Module


class Queue(Protocol):
    """Takes a module's calls in place of its seats."""

    @property
    def waiting(self) -> int: ...

    async def call(self, call: Call) -> Outcome: ...


class Placement(ABC):
    queue: Queue | None = None
    has_workers = False
    """Each seat is a worker of its own, so an object and a suspended call stay with their seat."""

    def __init__(self, module: "Module") -> None:
        self.module = module
        self.runtime = module.runtime

    @abstractmethod
    async def run(self, call: Call, slot: int) -> Outcome:
        """Begins the call, and sees to it that it is ended: also after a cancellation, once its code has returned."""

    @abstractmethod
    def expire(self, call: Call) -> None:
        """The call is past its deadline."""

    def trouble(self) -> str | None:
        """Why calls cannot run at present, if they cannot."""
        return None

    async def close(self) -> None:  # noqa: B027
        """Ends whatever the placement started."""


@dataclass(slots=True)
class Emit:
    outputs: Sequence[Any]


@dataclass(slots=True)
class Pull:
    port: int


Event = Emit | Pull | Outcome


class Line:
    """Carries the events of a call that runs elsewhere to the task that awaits it. Use it on the loop only."""

    __slots__ = ("inbox", "overtaken", "worker")

    def __init__(self, inbox: "asyncio.Future[Event]") -> None:
        self.inbox = inbox
        self.overtaken: Event | None = None
        """An outcome that came before the question in the inbox was taken up."""
        self.worker: Any = None

    def deliver(self, event: Event) -> None:
        if self.inbox.done():
            self.overtaken = event
        else:
            self.inbox.set_result(event)


class Elsewhere(Placement):
    """The code runs on its own and asks, with `Emit` and `Pull`, whenever it needs the engine."""

    async def run(self, call: Call, slot: int) -> Outcome:
        runtime = self.runtime
        call.handle = line = Line(runtime.loop.create_future())
        call.begin(slot)
        self.start(call, line)
        try:
            while True:
                event = await line.inbox
                if not isinstance(event, (Emit, Pull)):
                    return event
                line.inbox = runtime.loop.create_future()
                if line.overtaken is not None:
                    line.inbox.set_result(line.overtaken)
                answer = await (call.emit(event.outputs) if isinstance(event, Emit) else call.pull(event.port))
                self.answer(call, line, answer)
        except asyncio.CancelledError:
            call.withdrawn = True
            self.cancel(call, line)
            raise

    def refuse(self, call: Call, line: Line, error: AifuError) -> None:
        call.end(error)
        line.deliver(error)

    @abstractmethod
    def start(self, call: Call, line: Line) -> None: ...

    @abstractmethod
    def answer(self, call: Call, line: Line, answer: Any) -> None:
        """Replies to an `Emit` or a `Pull`."""

    @abstractmethod
    def cancel(self, call: Call, line: Line) -> None:
        """Tells the code that it is cancelled, and answers whatever it asks with `Order.STOP`."""
