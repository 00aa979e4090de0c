"""Controls a running instance of a workflow from the client's side."""

import asyncio
import os
from collections import defaultdict
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from aifu_server.client.bodies import exchange_body, port_body
from aifu_server.client.errors import Conflict, Invalid, ModuleFailed
from aifu_server.client.ports import Ports, on_port, to_plain, to_python
from aifu_server.client.transport import POLL_SECONDS, Reply, Transport, best_effort, segment, within
from aifu_server.model.codec import PORT_DATA
from aifu_server.model.graph import Port
from aifu_server.model.names import quote


class Started(NamedTuple):
    """Holds what the client learned when it started an instance."""

    id: str
    path: str
    ports: Ports
    resumable: bool
    """Is true if the server supports `Idempotency-Key` and `?after=`, which the standard lacks."""


@dataclass
class _Cursor:
    sequence: int = 0
    """Numbers the last item that reached the caller. The server keeps all later ones."""
    skipping: bool = False
    """The rest of an exchange's stream is still to be dropped."""
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)


class AsyncInstance:
    """Controls an instance from `AsyncClient.start`. `await` starts it, and `async with` also stops it afterwards."""

    def __init__(self, transport: Transport, start: Callable[[], Awaitable[Started]]) -> None:
        self._transport = transport
        self._start = start
        self._process = os.getpid()
        self._started: Started | None = None
        self._cursors: defaultdict[str, _Cursor] = defaultdict(_Cursor)

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Self:
        self._started = self._started or await self._start()
        return self

    async def __aexit__(self, *failure: object) -> None:
        if self._process == os.getpid():  # a forked child leaves the block too
            async with best_effort():
                await self.stop()

    @property
    def _running(self) -> Started:
        if self._started is None:
            raise Conflict("This instance has not started. Write `await client.start(…)` or `async with`.")
        return self._started

    @property
    def id(self) -> str:
        return self._running.id

    async def send(self, port: str, value: Any) -> None:
        """Sends one message to an input. It is on the server's disk when this returns."""
        _, path, ports, resumable = self._running
        target = ports.input(port)
        body = port_body(target, to_plain(target, value))
        path += f"/Input/{segment(target.name)}"
        await self._transport.call("POST", path, body, keyed=True, repeatable=resumable)

    async def put(self, inputs: Mapping[str, Any] | None = None, /, **named: Any) -> int:
        """Queues all the inputs of one exchange together, and returns its number. `receive` gets its outputs."""
        return int((await self._post_inputs("Input", inputs, named)).json()["exchange"])

    async def exchange(self, inputs: Mapping[str, Any] | None = None, /, **named: Any) -> dict[str, Any]:
        """Runs one exchange without using the queues, and returns its outputs as `run` does."""
        return (await self._post_inputs("Exchange", inputs, named)).outputs(self._running.ports)

    async def _post_inputs(self, route: str, inputs: Mapping[str, Any] | None, named: Mapping[str, Any]) -> Reply:
        body = await exchange_body(self._running.ports.exchange(inputs, named))
        return await self._transport.call(
            "POST", f"{self._running.path}/{route}", body, self._running.ports.accept, keyed=True
        )

    async def receive(self, port: str, timeout: float | None = None) -> Any:
        """Returns an output's next message, or None if the exchange skipped the port or its stream has ended.

        Raises if the exchange failed. Timing out or cancelling loses no message. `timeout` defaults to the client's.
        """
        source = self._running.ports.output(port)
        cursor = self._cursors[source.name]
        seconds = self._transport.timeout if timeout is None else timeout
        async with within(seconds, f"Nothing came on output {quote(source.name)}"), cursor.lock:
            while cursor.skipping:
                try:
                    dropped = await self._poll(source, cursor)
                    cursor.skipping = dropped is None or dropped.status == 200
                except (ModuleFailed, Invalid):
                    cursor.skipping = False
            while (reply := await self._poll(source, cursor)) is None:
                pass
        if reply.status != 200:
            return None
        return to_python(source, on_port(source, source.type.decode, reply.data))

    async def stream(
        self, port: str, timeout: float | None = None, *, drop_rest: bool = False
    ) -> AsyncGenerator[Any, None]:
        """Yields the messages that one exchange puts on an output, as they come. `timeout` applies to each.

        With `drop_rest`, a later read of the port skips what this one has left of the exchange.
        """
        source = self._running.ports.output(port)
        cursor = self._cursors[source.name]
        while (value := await self.receive(port, timeout)) is not None:
            # Set ahead, since a generator that is left learns of it only when it is collected.
            cursor.skipping = drop_rest and source.stream
            yield value
            cursor.skipping = False
            if not source.stream:
                return

    async def _poll(self, port: Port, cursor: _Cursor) -> Reply | None:
        """Returns the next item, or None if none came. It counts items itself if the server does not number them."""
        _, path, _, resumable = self._running
        path += f"/Output/{segment(port.name)}" + (f"?after={cursor.sequence}&wait={POLL_SECONDS}" if resumable else "")
        reply = await self._transport.request(
            "GET", path, None, {"Accept": PORT_DATA}, repeatable=resumable, wait=POLL_SECONDS if resumable else None
        )
        error = reply.error() if reply.status >= 300 else None
        if error and reply.status == 410 and "after" in error.problem:
            begun, cursor.sequence = cursor.sequence, error.problem["after"]
            if not begun:
                return None  # the oldest items were dropped before anybody read this port
        if reply.status == 404 and not resumable:
            await self.status()  # a plain server says 404 both for no message and for no instance
            error = None
        if error is None and reply.status != 200:
            # Without AIFU-Reason, only an early reply means the end. A late end is retried, and then comes early.
            guess = "done" if reply.seconds < 0.9 * POLL_SECONDS else "timeout"
            if reply.headers.get("AIFU-Reason", guess) == "timeout":
                return None
        if error is None or isinstance(error, ModuleFailed | Invalid) or "AIFU-Sequence" in reply.headers:
            cursor.sequence = int(reply.headers.get("AIFU-Sequence", cursor.sequence + 1))
        if error:
            raise error
        return reply

    async def status(self) -> dict[str, Any]:
        """Returns the instance's state object, with `state`, `change`, the queues' depths and more."""
        return (await self._transport.call("GET", self._running.path)).json()

    async def pause(self) -> None:
        """Pauses the instance: running calls finish and no more start, but inputs are still queued."""
        await self._transport.call("GET", f"{self._running.path}/Pause")

    async def resume(self) -> None:
        await self._transport.call("GET", f"{self._running.path}/Resume")

    async def stop(self) -> None:
        """Stops the instance for good, which cancels its work and drops its data."""
        await self._transport.call("GET", f"{self._running.path}/Stop")
