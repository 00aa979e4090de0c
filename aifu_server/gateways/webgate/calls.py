"""One call, over HTTP or a WebSocket. Either is one job."""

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
from aifu_server.gateways.webgate.codes import Code, Failure, explain, failure_of
from aifu_server.gateways.webgate.config import Config, Endpoint
from aifu_server.gateways.webgate.frames import Input
from aifu_server.model.graph import Port
from aifu_server.model.jobs import Job, JobOptions, JobState
from aifu_server.web.http.routing import RequestContext

_TERMS = JobOptions(keep_seconds=60)
"""Nobody can ask for a result later, or delete one, so kept jobs would only use up the app's quota."""


class Call:
    def __init__(
        self, ctx: RequestContext, config: Config, endpoint: Endpoint, app_id: str | None, session: bool
    ) -> None:
        self.ctx = ctx
        self.config = config
        self._id = str(uuid.uuid4())
        self.sid = f"{endpoint.label}@{self._id}"
        self.answers = Answers(endpoint, self.sid)
        self._workflow = endpoint.workflow
        self._owner = f"webgate:{app_id or 'anonymous'}"
        self._session = session
        self._input = Input(endpoint, app_id, config.max_input_bytes, session)

    async def add(self, frame: bytes) -> bool:
        """Whether the input is complete."""
        return await offload(len(frame), partial(self._input.add, frame))

    async def run(self, listener: Callable[[Port, Any], Awaitable[None]] | None = None) -> bytes:
        """The last envelope. Cancelling this cancels the job, as does a restart, since it has a listener."""
        jobs, spawn = self.ctx.service.jobs, self.ctx.service.tasks.spawn
        inputs = await offload(self._input.size, self._input.values)
        accepted = spawn(
            jobs.submit(self._owner, self._workflow, inputs, _TERMS, job_id=self._id, listener=listener or _unheard)
        )
        try:
            job = await jobs.wait(await asyncio.shield(accepted))
        except BaseException:
            spawn(self._abandon(accepted))
            raise
        if job.state is not JobState.SUCCEEDED:
            raise failure_of(job)
        return await offload(job.outputs_size, partial(self.answers.last, await jobs.outputs(job), self._session))

    async def _abandon(self, accepted: Awaitable[Job]) -> None:
        """The caller may have left while its job was still on the way to the disk."""
        await self.ctx.service.jobs.cancel(await accepted)


async def _unheard(port: Port, value: Any) -> None:
    pass


class Session:
    def __init__(self, call: Call) -> None:
        self._call = call
        limit = call.config.max_input_bytes
        self._socket = web.WebSocketResponse(max_msg_size=limit + 1, compress=False, decode_text=False)
        self._interruption: asyncio.Future[Exception] = asyncio.get_running_loop().create_future()

    async def hold(self) -> web.StreamResponse:
        call, socket = self._call, self._socket
        socket.headers.update(call.ctx.headers)
        await socket.prepare(call.ctx.request)
        try:
            async with asyncio.timeout(call.config.session_timeout):
                while not await call.add(await self._next_frame()):
                    pass
                last = await self._answer()
        except ConnectionError:
            return socket
        except Exception as error:
            last = orjson.dumps(explain(error, call.sid).envelope(call.sid))
        await self._end(last)
        return socket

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
        work = asyncio.create_task(self._call.run(self._hear))
        watch = asyncio.create_task(self._watch())
        try:
            ends: list[asyncio.Future[Any]] = [work, self._interruption]
            await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
            if self._interruption.done():
                raise self._interruption.result()
            return work.result()
        finally:
            for each in (work, watch, self._interruption):
                each.cancel()
            await asyncio.gather(work, watch, return_exceptions=True)

    async def _watch(self) -> None:
        """Later frames are ignored, but only by reading does one answer pings and see the client leave."""
        try:
            while True:
                await self._receive()
        except ConnectionError as error:
            self._interrupt(error)

    async def _hear(self, port: Port, value: Any) -> None:
        """Runs in the job's task, so a slow client holds its generator back."""
        try:
            if not self._interruption.done() and (frame := self._call.answers.partial(port, value)):
                await self._socket.send_frame(frame, WSMsgType.TEXT)
        except Exception as error:
            self._interrupt(error)

    def _interrupt(self, error: Exception) -> None:
        if not self._interruption.done():
            self._interruption.set_result(error)

    async def _end(self, last: bytes) -> None:
        ctx = self._call.ctx
        patience = self._call.config.session_timeout + ctx.service.settings.limits.stall_seconds
        try:
            with suppress(ConnectionError):
                async with asyncio.timeout(patience):
                    await self._socket.send_frame(last, WSMsgType.TEXT)
                    await self._socket.close()
        except TimeoutError:
            if ctx.request.transport:
                ctx.request.transport.abort()  # closing would wait for a client that does not read
