"""A running instance of a workflow, from the client's side."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from aifu_server.client.bodies import PORT_DATA, exchange_body, port_body
from aifu_server.client.errors import Conflict, Invalid, ModuleFailed
from aifu_server.client.ports import Ports, on_port, to_plain, to_python
from aifu_server.client.transport import POLL_SECONDS, Reply, Transport, parting, segment, within
from aifu_server.model.graph import Port
from aifu_server.model.names import quote


class Started(NamedTuple):
    id: str
    path: str
    ports: Ports
    lossless: bool
    """The server knows `Idempotency-Key` and `?after=`, which the standard lacks."""


@dataclass
class _Cursor:
    passed: int = 0
    """The sequence number of the last item that reached the caller. The server keeps all later ones."""
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


class AsyncInstance:
    """What `AsyncClient.start` gives. Awaiting it starts it; `async with` starts it and stops it afterwards."""

    def __init__(self, transport: Transport, start: Callable[[], Awaitable[Started]]) -> None:
        self._transport = transport
        self._start = start
        self._started: Started | None = None
        self._cursors: defaultdict[str, _Cursor] = defaultdict(_Cursor)

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Self:
        self._started = self._started or await self._start()
        return self

    async def __aexit__(self, *failure: object) -> None:
        async with parting():
            await self.stop()

    @property
    def _live(self) -> Started:
        if self._started is None:
            raise Conflict("This instance has not started. Write `await client.start(…)` or `async with`.")
        return self._started

    @property
    def id(self) -> str:
        return self._live.id

    async def send(self, port: str, value: Any) -> None:
        """Sends one message to an input. It is on the server's disk when this returns."""
        _, path, ports, lossless = self._live
        target = ports.input(port)
        body = port_body(target, to_plain(target, value))
        path += f"/Input/{segment(target.name)}"
        await self._transport.call("POST", path, body, keyed=True, repeatable=lossless)

    async def put(self, inputs: Mapping[str, Any] | None = None, /, **named: Any) -> int:
        """Queues all the inputs of one exchange together, and returns its number. `receive` gets its outputs."""
        return int((await self._whole("Input", inputs, named))["exchange"])

    async def exchange(self, inputs: Mapping[str, Any] | None = None, /, **named: Any) -> dict[str, Any]:
        """Runs one exchange past the queues, and returns its outputs as `run` does."""
        return self._live.ports.results((await self._whole("Exchange", inputs, named))["outputs"])

    async def _whole(self, route: str, inputs: Mapping[str, Any] | None, named: Mapping[str, Any]) -> dict[str, Any]:
        body = await exchange_body(self._live.ports.exchange(inputs, named))
        return (await self._transport.call("POST", f"{self._live.path}/{route}", body, keyed=True)).json()

    async def receive(self, port: str, timeout: float | None = None) -> Any:
        """The next message of an output. None if the exchange skipped the port, or its stream has ended.

        Raises that exchange's failure. Timing out and cancelling take nothing. `timeout` defaults to the client's.
        """
        source = self._live.ports.output(port)
        cursor = self._cursors[source.name]
        seconds = self._transport.timeout if timeout is None else timeout
        async with within(seconds, f"Nothing came on output {quote(source.name)}"), cursor.turn:
            while (reply := await self._poll(source, cursor)) is None:
                pass
        if reply.status != 200:
            return None
        return to_python(source, on_port(source, source.type.decode, reply.data))

    async def stream(self, port: str, timeout: float | None = None) -> AsyncIterator[Any]:
        """The messages that one exchange puts on an output, each as it comes. `timeout` applies to each."""
        while (value := await self.receive(port, timeout)) is not None:
            yield value
            if not self._live.ports.output(port).stream:
                return

    async def _poll(self, port: Port, cursor: _Cursor) -> Reply | None:
        """The next item, or None if it is yet to come. Without the AIFU-* headers, it counts the items itself."""
        _, path, _, lossless = self._live
        path += f"/Output/{segment(port.name)}" + (f"?after={cursor.passed}&wait={POLL_SECONDS}" if lossless else "")
        reply = await self._transport.request(
            "GET", path, None, {"Accept": PORT_DATA}, repeatable=lossless, wait=POLL_SECONDS if lossless else None
        )
        error = reply.error() if reply.status >= 300 else None
        if error and reply.status == 410 and "after" in error.problem:
            begun, cursor.passed = cursor.passed, error.problem["after"]
            if not begun:
                return None  # the oldest items were dropped before anybody read this port
        if reply.status == 404 and not lossless:
            await self.status()  # a plain server says 404 both for no message and for no instance
            error = None
        if error is None and reply.status != 200:
            # Time never runs out early. An end that came late is taken for a timeout, and then comes again at once.
            guess = "done" if reply.seconds < 0.9 * POLL_SECONDS else "timeout"
            if reply.headers.get("AIFU-Reason", guess) == "timeout":
                return None
        if error is None or isinstance(error, ModuleFailed | Invalid) or "AIFU-Sequence" in reply.headers:
            cursor.passed = int(reply.headers.get("AIFU-Sequence", cursor.passed + 1))
        if error:
            raise error
        return reply

    async def status(self) -> dict[str, Any]:
        """The state object: `state`, `change`, queue depths and so on."""
        return (await self._transport.call("GET", self._live.path)).json()

    async def pause(self) -> None:
        """Running calls finish and no more start. Inputs still queue."""
        await self._transport.call("GET", f"{self._live.path}/Pause")

    async def resume(self) -> None:
        await self._transport.call("GET", f"{self._live.path}/Resume")

    async def stop(self) -> None:
        """Cancels its work and drops its data, for good."""
        await self._transport.call("GET", f"{self._live.path}/Stop")
