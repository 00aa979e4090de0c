"""Runs a workflow in one request, on its own or in a session."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Coroutine, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import aiohttp
import orjson

from aifu_server.client.bodies import exchange_body
from aifu_server.client.errors import Error, Invalid, NotFound, Unavailable, from_problem
from aifu_server.client.ports import Ports
from aifu_server.client.transport import EVENT_STREAM, Reply, Transport, segment, within


class Runner:
    """Sends the exchanges of one workflow to `/run`. With a `session`, each has an idempotency key."""

    def __init__(
        self, transport: Transport, ports: Callable[[str], Awaitable[Ports]], workflow: str, session: str | None = None
    ) -> None:
        self._transport = transport
        self._ports = ports
        self._workflow = workflow
        self._session = session

    async def run(self, inputs: Mapping[str, Any] | None = None, /, **named: Any) -> dict[str, Any]:
        """Runs one exchange and returns the outputs by port. A stream is a list, and a skipped port is left out."""
        ports, reply = await self._post(inputs, named, {})
        return reply.outputs(ports)

    async def trace(self, inputs: Mapping[str, Any] | None = None, /, **named: Any) -> dict[str, Any]:
        """Does what `run` does, and returns the `outputs` and the `trace`. An error has the trace in its `problem`."""
        ports, reply = await self._post(inputs, named, {}, "?trace=true")
        answer = reply.json()
        return {"outputs": ports.results(answer["outputs"]), "trace": answer.get("trace", [])}

    async def stream(
        self, inputs: Mapping[str, Any] | None = None, /, **named: Any
    ) -> AsyncGenerator[tuple[str, Any], None]:
        """Runs one exchange, and yields each message as its port's name and its value. Leaving cancels the work."""
        ports, reply = await self._post(inputs, named, {"Accept": EVENT_STREAM})
        if reply.events is None:
            raise Error("This server does not stream its answers. Use `run`, or an instance's `stream`.")
        try:
            events = _events(reply.events)
            while True:
                async with within(self._transport.timeout, "No further message came"):
                    name, data = await anext(events)
                if name == b"done":
                    await reply.events.content.read()  # so that the connection can be used again
                    return
                if name == b"failure":
                    raise from_problem(data)
                yield data["port"], ports.message(data["port"], data["value"])
        except (aiohttp.ClientError, OSError, StopAsyncIteration) as error:
            if isinstance(error, Error):
                raise
            raise Unavailable(f"The connection to {self._transport.url} was lost in the middle of a stream.") from None
        finally:
            reply.events.close()

    async def _post(
        self, inputs: Mapping[str, Any] | None, named: Mapping[str, Any], headers: dict[str, str], query: str = ""
    ) -> tuple[Ports, Reply]:
        ports = await self._ports(self._workflow)
        body = await exchange_body(ports.exchange(inputs, named))
        headers = ports.accept | headers
        if self._session is not None:
            headers["AIFU-Session"] = self._session
        path = f"/aifu/v1/run/{segment(self._workflow)}{query}"
        return ports, await self._transport.call("POST", path, body, headers, keyed=self._session is not None)


class AsyncSession(Runner):
    """Holds a conversation from `AsyncClient.session`. The server keeps its state, so it outlives the client."""

    def __init__(self, transport: Transport, ports: Callable[[str], Awaitable[Ports]], workflow: str, key: str) -> None:
        if not (isinstance(key, str) and key and key.isprintable() and key == key.strip()):
            raise Invalid("A session's key is printable text, with no space at its ends.")
        super().__init__(transport, ports, workflow, key)
        self.key = key

    async def delete(self) -> None:
        """Ends the session, if there is one. The next exchange under its key starts anew."""
        with suppress(NotFound):
            await self._transport.call("DELETE", f"/aifu/v1/sessions/{segment(self._workflow)}/{segment(self.key)}")


class Window:
    """Runs a bounded number of exchanges at once, and gives their results in order."""

    def __init__(self, run: Callable[[Mapping[str, Any]], Coroutine[Any, Any, dict[str, Any]]], size: int) -> None:
        if size < 1:
            raise Invalid("`concurrency` must be 1 or more.")
        self._run = run
        self._size = size
        self._tasks: deque[asyncio.Task[dict[str, Any]]] = deque()
        self._failure: Exception | None = None

    def __bool__(self) -> bool:
        return bool(self._tasks) or self._failure is not None

    @contextmanager
    def keeping_failure(self) -> Iterator[None]:
        """Keeps an exception of the inputs' iterator, which `take` raises after the results that came before it."""
        try:
            yield
        except Exception as error:
            self._failure = error

    async def add(self, inputs: Mapping[str, Any]) -> bool:
        """Starts an exchange. Returns whether to `take` now, because the oldest has ended or there is no more room."""
        self._tasks.append(asyncio.create_task(self._run(inputs)))
        return len(self._tasks) >= self._size or self._tasks[0].done()

    async def take(self) -> dict[str, Any] | Error:
        if self._failure and not self._tasks:
            raise self._failure
        try:
            return await self._tasks.popleft()
        except Error as error:
            return error

    async def cancel(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)


async def _events(response: aiohttp.ClientResponse) -> AsyncIterator[tuple[bytes, Any]]:
    """Yields the name and the JSON data of each event that aifu writes."""
    pending = bytearray()
    async for received in response.content.iter_any():
        searched = max(len(pending) - 1, 0)
        pending += received
        if (end := pending.rfind(b"\n\n", searched)) < 0:
            continue
        for event in bytes(pending[:end]).split(b"\n\n"):
            fields = dict(line.partition(b": ")[::2] for line in event.split(b"\n"))
            if b"data" in fields:
                yield fields.get(b"event", b""), orjson.loads(fields[b"data"])
        del pending[: end + 2]
