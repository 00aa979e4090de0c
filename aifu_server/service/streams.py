"""Gives an exchange's outputs to a caller as they are made."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from typing import Any, NamedTuple

from aifu_server.concurrency.signal import Signal
from aifu_server.model.datatypes.walk import footprint
from aifu_server.model.errors import AifuError
from aifu_server.model.graph import Port
from aifu_server.model.sinks import Render, Sink, rendered
from aifu_server.model.traces import Trace

_BYTES_AHEAD = 1 << 14
"""A stream waits while this much of it has not been taken."""


class Output(NamedTuple):
    """Holds one rendered message of an output port."""

    port: Port
    value: Any


class OutputStream:
    """Takes an exchange's outputs as a sink, and gives them to one reader. A slow reader holds the streams back."""

    trace: Trace | None = None

    def __init__(self, ports: Sequence[Port | None], render: Render, stateful: bool) -> None:
        """A port that is None is left out. With `stateful`, what is not streamed waits until the state is stored."""
        self._ports = ports
        self._render = render
        self._ready: list[Output] = []
        self._held: list[Output] | None = [] if stateful else None
        self._bytes = 0
        self._filled = Signal()
        self._taken = Signal()
        self._ended: asyncio.Future[Any] | None = None

    async def send(self, port: int, value: Any) -> None:
        while self._bytes >= _BYTES_AHEAD:
            await self._taken.wait()
        self._bytes += footprint(value)
        self._add(self._ready, port, value)

    def render(self, port: int, value: Any) -> Any:
        return (target := self._ports[port]) and rendered(self._render, target, value)

    def finish(self, port: int, result: Any) -> None:
        if result is not None and not isinstance(result, AifuError):
            self._add(self._ready if self._held is None else self._held, port, result)

    def end(self, work: "asyncio.Future[Any]") -> None:
        self._ended = work
        if self._held and not work.cancelled() and work.exception() is None:
            self._ready += self._held
        self._filled.fire()

    def put(self, output: Output) -> None:
        """Adds a message that is rendered already."""
        self._ready.append(output)

    async def take(self, seconds: float | None = None) -> list[Output] | None:
        """Returns all the messages that are ready, and waits up to `seconds` for the first.

        After the last it returns None, or raises the exchange's failure.
        """
        while not self._ready:
            if self._ended:
                self._ended.result()
                return None
            await self._filled.wait(seconds)
            if seconds is not None and not self._ended:
                break
        ready, self._ready, self._bytes = self._ready, [], 0
        self._taken.fire()
        return ready

    async def __aiter__(self) -> AsyncIterator[Output]:
        while (ready := await self.take()) is not None:
            for output in ready:
                yield output

    def _add(self, outputs: list[Output], index: int, value: Any) -> None:
        if (port := self._ports[index]) is not None:
            outputs.append(Output(port, rendered(self._render, port, value)))
            if outputs is self._ready:
                self._filled.fire()


@asynccontextmanager
async def streaming(outputs: OutputStream, produce: Callable[[Sink], Awaitable[Any]]) -> AsyncIterator[OutputStream]:
    """Runs `produce` into the stream while the block lasts. Leaving the block cancels it."""
    work = asyncio.ensure_future(produce(outputs))
    work.add_done_callback(outputs.end)
    try:
        yield outputs
    finally:
        work.cancel()
        for error in await asyncio.gather(work, return_exceptions=True):
            if isinstance(error, AifuError):
                error.__traceback__ = None  # which refers to the stream, and so would keep the inputs in a cycle
