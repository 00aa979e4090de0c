"""Serves one call, over HTTP or a WebSocket. Either is one run of a workflow."""

import asyncio
import uuid
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any

import orjson
from aiohttp import WSMsgType, web

from aifu_server.concurrency.offload import offload
from aifu_server.gateways.webgate.answers import Answers
from aifu_server.gateways.webgate.codes import Code, Failure, explain, run_failure
from aifu_server.gateways.webgate.config import Config, Endpoint
from aifu_server.gateways.webgate.frames import Input
from aifu_server.model.codec import file_encoding, write_value
from aifu_server.model.datatypes.walk import footprint
from aifu_server.model.errors import AifuError, Unavailable
from aifu_server.model.graph import Port
from aifu_server.service.runs import Run
from aifu_server.web.http.bodies import reserve_for_json
from aifu_server.web.http.routing import RequestContext


def _checked(port: Port, value: Any) -> Any:
    """Returns the value. One that cannot be sent, such as NaN, raises here and so fails its run."""
    write_value(port, value, file_encoding(port))
    return value


class Call:
    """Gathers the input of one call from its frames, and runs the workflow on it."""

    def __init__(
        self, ctx: RequestContext, config: Config, endpoint: Endpoint, app_id: str | None, session: bool
    ) -> None:
        self.ctx = ctx
        self.config = config
        self.sid = f"{endpoint.label}@{uuid.uuid4()}"
        self._answers = Answers(endpoint, self.sid)
        self._workflow = endpoint.workflow
        self._owner = f"webgate:{app_id or 'anonymous'}"
        self._input = Input(endpoint, app_id, config.max_input_bytes, session)

    async def add(self, frame: bytes) -> bool:
        """Adds a frame, and returns whether the input is complete."""
        return await offload(len(frame), partial(self._input.add, frame))

    async def answer(self) -> bytes:
        """Runs the workflow, and returns the one envelope of a POST."""
        run = await self._as_run()
        try:
            outputs = await self.ctx.service.runs.call(run)
        except AifuError as error:
            raise run_failure(error, self.ctx.service.closing) from None
        return await offload(footprint(outputs), partial(self._answers.last, outputs, session=False))

    async def stream(self, send: Callable[[bytes], Awaitable[None]]) -> bytes:
        """Runs the workflow, sends an envelope for each item of a stream, and returns the last envelope."""
        run = await self._as_run()
        last: dict[str, Any] = {}
        try:
            async with self.ctx.service.runs.stream(run) as outputs:
                async for port, value in outputs:
                    last[port.name] = [value] if port.stream else value
                    if port.stream and (frame := self._answers.partial(port, value)):
                        await send(frame)
        except AifuError as error:
            raise run_failure(error, self.ctx.service.closing) from None
        return await offload(footprint(last), partial(self._answers.last, last, session=True))

    async def _as_run(self) -> Run:
        values = await offload(self._input.size, self._input.values)
        return Run(self._owner, self._workflow, values, _checked, most_at_once=self.ctx.service.settings.limits.jobs)


class Session:
    """Carries one call over a WebSocket."""

    def __init__(self, call: Call) -> None:
        self._call = call
        limit = call.config.max_input_bytes
        self._socket = web.WebSocketResponse(max_msg_size=limit + 1, compress=False, decode_text=False)

    async def serve(self) -> web.StreamResponse:
        call, socket = self._call, self._socket
        socket.headers.update(call.ctx.headers)
        await socket.prepare(call.ctx.request)
        try:
            async with asyncio.timeout(call.config.session_timeout):
                await self._read_input()
                last = await self._answer()
        except ConnectionError:
            return socket
        except Exception as error:
            last = orjson.dumps(explain(error, call.sid).envelope(call.sid))
        await self._end(last)
        return socket

    async def _read_input(self) -> None:
        service = self._call.ctx.service
        try:
            with service.until_draining():
                complete = False
                while not complete:
                    frame = await self._next_frame()
                    await self._call.ctx.memory.grow(len(frame))
                    await reserve_for_json(self._call.ctx, frame)
                    complete = await self._call.add(frame)
        except Unavailable as error:
            raise run_failure(error, service.closing) from None

    async def _next_frame(self) -> bytes:
        seconds = self._call.config.read_timeout
        try:
            async with asyncio.timeout(seconds):
                return await self._receive()
        except TimeoutError:
            raise Failure(Code.SILENT, f"No frame came for {seconds:g} s (read_timeout).") from None

    async def _receive(self) -> bytes:
        message = await self._socket.receive()
        if message.type not in (WSMsgType.TEXT, WSMsgType.BINARY):
            raise ConnectionResetError
        return bytes(message.data)

    async def _answer(self) -> bytes:
        """Returns the last envelope. If the client leaves first, that cancels the run."""
        work = asyncio.create_task(self._call.stream(partial(self._socket.send_frame, opcode=WSMsgType.TEXT)))
        watch = asyncio.create_task(self._read_until_closed())
        try:
            await asyncio.wait([work, watch], return_when=asyncio.FIRST_COMPLETED)
            return (watch if watch.done() else work).result()
        finally:
            work.cancel()
            watch.cancel()
            await asyncio.gather(work, watch, return_exceptions=True)

    async def _read_until_closed(self) -> bytes:
        """Discards later frames. Only reading answers pings, and shows that the client has left."""
        while True:
            await self._receive()

    async def _end(self, last: bytes) -> None:
        ctx = self._call.ctx
        seconds = self._call.config.session_timeout + ctx.service.settings.limits.stall_seconds
        try:
            with suppress(ConnectionError):
                async with asyncio.timeout(seconds):
                    await self._socket.send_frame(last, WSMsgType.TEXT)
                    await self._socket.close()
        except TimeoutError:
            if ctx.request.transport:
                ctx.request.transport.abort()  # closing would wait for a client that does not read
