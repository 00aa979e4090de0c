"""Runs an instance's exchanges over a WebSocket. They bypass the queues, overlap, and are answered in order."""

import asyncio
from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import Any

import orjson
from aiohttp import WSCloseCode, WSMessage, WSMsgType, web

from aifu_server.concurrency.memory import SMALL_BYTES, Hold
from aifu_server.concurrency.offload import offload
from aifu_server.concurrency.signal import Signal
from aifu_server.concurrency.tasks import shutting_down
from aifu_server.model.codec import Encoding, as_json, read_value, write_value
from aifu_server.model.datatypes import footprint, read_json
from aifu_server.model.errors import AifuError, Malformed
from aifu_server.model.graph import Port
from aifu_server.model.lifecycle import Action
from aifu_server.model.ports import inputs_from_json, main_input, place_input, require_inputs
from aifu_server.model.sinks import Rendered, rendered
from aifu_server.security.caller import DATA, Caller
from aifu_server.service.running import RunningInstance
from aifu_server.web.http.auth import signed_out
from aifu_server.web.http.bodies import reserve_for_json
from aifu_server.web.http.inputs import given_inputs
from aifu_server.web.http.negotiation import off_loop_if_heavy
from aifu_server.web.http.problems import problem
from aifu_server.web.http.routing import RequestContext, Route
from aifu_server.web.mpai.lookup import INSTANCE, running_of

_WINDOW = 64
_BYTES_AHEAD = 1 << 12
_CHECK_SECONDS = 0.5
_READ_AHEAD_BYTES = 1 << 20
_MESSAGE_OVERHEAD_BYTES = 128


class _Frames:
    """Takes one exchange's outputs, and holds them as frames until the exchanges before it have been sent."""

    def __init__(
        self, number: int, ports: Sequence[Port | None], binary: bool, stateful: bool, changed: Signal, hold: Hold
    ) -> None:
        self.ready: deque[tuple[bytes, WSMsgType]] = deque()
        self.room = Signal()
        self.ended = False
        self.size = 0
        """The size of its inputs, as they were sent."""
        self.hold = hold
        self._unsent = 0
        """The size of the items that have come since `ready` was last empty."""
        self._number = number
        self._ports = ports
        self._binary = binary
        self._held: deque[tuple[bytes, WSMsgType]] | None = deque() if stateful else None
        """With state, what is not streamed waits for the commit."""
        self._changed = changed

    async def send(self, port: int, value: Any) -> None:
        while self._unsent >= _BYTES_AHEAD and self.ready:
            await self.room.wait()
        self._unsent = footprint(value) + (self._unsent if self.ready else 0)
        self._add(self.ready, port, value)

    def finish(self, port: int, result: Any) -> None:
        if result is not None and not isinstance(result, AifuError):
            self._add(self.ready if self._held is None else self._held, port, result)

    def end(self, error: AifuError | None, caller: Caller | None = None) -> None:
        if error is None:
            self.ready += self._held or ()
        ending = {"done": True} if error is None else {"error": problem(error, caller)}
        self.ready.append((orjson.dumps({"exchange": self._number, **ending}), WSMsgType.TEXT))
        self.ended = True
        self._changed.fire()

    def render(self, index: int, value: Any) -> list[tuple[bytes, WSMsgType]]:
        if (port := self._ports[index]) is None:
            return []
        head = {"exchange": self._number, "port": port.name}
        if self._binary and port.type.raw == "bytes":
            value = rendered(partial(write_value, encoding=Encoding.RAW), port, value)
            return [(orjson.dumps(head | {"binary": True}), WSMsgType.TEXT), (value, WSMsgType.BINARY)]
        return [(orjson.dumps(head | {"value": rendered(as_json, port, value)}), WSMsgType.TEXT)]

    def _add(self, frames: deque[tuple[bytes, WSMsgType]], index: int, value: Any) -> None:
        frames += value.value if type(value) is Rendered else self.render(index, value)
        self._changed.fire()


class _Inbox:
    """Reads a little ahead of the exchanges that have begun, because only reading answers pings."""

    def __init__(self, socket: web.WebSocketResponse) -> None:
        self._socket = socket
        self._messages: deque[WSMessage] = deque()
        self._bytes = 0
        self._changed = Signal()

    async def fill(self) -> None:
        """Returns when the socket has closed."""
        async for message in self._socket:
            if message.type not in (WSMsgType.TEXT, WSMsgType.BINARY):
                return
            self._messages.append(message)
            self._bytes += len(message.data) + _MESSAGE_OVERHEAD_BYTES
            self._changed.fire()
            while self._bytes > _READ_AHEAD_BYTES and not self._socket.closed:
                await self._changed.wait(_CHECK_SECONDS)

    async def take(self) -> WSMessage:
        while not self._messages:
            await self._changed.wait()
        self._bytes -= len(self._messages[0].data) + _MESSAGE_OVERHEAD_BYTES
        self._changed.fire()
        return self._messages.popleft()


class _Connection:
    """Reads exchanges from one socket, runs them, and writes their frames."""

    def __init__(self, ctx: RequestContext, instance: RunningInstance, socket: web.WebSocketResponse) -> None:
        self._ctx = ctx
        self._instance = instance
        self._socket = socket
        self._inbox = _Inbox(socket)
        self._open: deque[_Frames] = deque()
        self._changed = Signal()
        self._room = Signal()
        self._bytes_left = ctx.service.settings.limits.queue_bytes

    async def serve(self) -> None:
        """Runs until the client leaves, which cancels its exchanges, or until the server closes the socket."""
        async with asyncio.TaskGroup() as group:
            self._tasks = set(map(group.create_task, (self._read(group), self._write(), self._watch())))
            try:
                await self._inbox.fill()
            finally:
                for task in self._tasks:
                    task.cancel()
                for frames in self._open:
                    frames.hold.release()

    async def _read(self, group: asyncio.TaskGroup) -> None:
        instance, number = self._instance, 0
        while True:
            message = await self._inbox.take()
            number += 1
            hold = Hold(self._ctx.service.memory, self._ctx.caller.id)
            try:
                values, binary, size = await self._inputs(message.data, hold)
                if size > SMALL_BYTES:
                    await hold.grow(size)
                if self._ctx.service.closing:
                    raise shutting_down()
                self._ctx.auth.spend(self._ctx.caller)
            except AifuError as error:
                self._open.append(_Frames(number, (), False, False, self._changed, hold))
                self._open[-1].end(error)
            except BaseException:
                hold.release()
                raise
            else:
                self._open.append(
                    _Frames(number, instance.kept_outputs, binary, instance.stateful, self._changed, hold)
                )
                self._open[-1].size = size
                self._bytes_left -= size
                task = group.create_task(self._run(values, self._open[-1]))
                self._tasks.add(task)
                task.add_done_callback(self._tasks.discard)
            while len(self._open) >= _WINDOW or self._bytes_left <= 0:
                await self._room.wait()

    async def _inputs(self, data: str | bytes, hold: Hold) -> tuple[list[Any], bool, int]:
        """Returns an exchange's values, whether bytes go back in binary frames, and the size of all that was sent."""
        ports, size = self._instance.inputs, len(data)
        if isinstance(data, bytes):
            values: list[Any] = [None] * len(ports)
            index = main_input(ports)
            values[index] = await self._binary_value(ports[index], data, hold)
            return values, True, size
        await reserve_for_json(self._ctx, text := data.encode(), hold)
        envelope = await offload(size, partial(read_json, text))
        names = envelope.get("binary") if isinstance(envelope, dict) else None
        if names is None:
            values = await offload(size, partial(inputs_from_json, ports, given_inputs(envelope)))
            return require_inputs(ports, values), False, size
        if not isinstance(names, list) or len(names) > len(ports) or not all(isinstance(name, str) for name in names):
            raise Malformed("`binary` must list the input ports whose values follow, one binary frame each.")
        frames = [await self._inbox.take() for _ in names]
        values = await offload(size, partial(inputs_from_json, ports, given_inputs({"inputs": {}} | envelope)))
        for name, frame in zip(names, frames, strict=True):
            if frame.type is not WSMsgType.BINARY:
                raise Malformed("Each port listed in `binary` must be followed by a binary frame.")
            index = place_input(ports, values, name)
            values[index] = await self._binary_value(ports[index], frame.data, hold)
            size += len(frame.data)
        return require_inputs(ports, values), True, size

    async def _binary_value(self, port: Port, data: bytes, hold: Hold) -> Any:
        if not port.type.raw:
            await reserve_for_json(self._ctx, data, hold)
        return await off_loop_if_heavy(read_value, port, data, Encoding.RAW if port.type.raw else Encoding.STRICT)

    async def _send_large(self, data: bytes, kind: WSMsgType) -> None:
        with Hold(self._ctx.service.memory, self._ctx.caller.id) as hold:
            hold.answer(len(data) + sum(len(each) for frames in self._open for each, _ in frames.ready))
            await self._socket.send_frame(data, kind)

    async def _run(self, values: list[Any], frames: _Frames) -> None:
        try:
            if not self._ctx.auth.still_valid(self._ctx.caller):
                raise signed_out()
            await self._instance.exchange(values, frames)
        except AifuError as error:
            frames.end(error, self._ctx.caller)
        else:
            frames.end(None)

    async def _write(self) -> None:
        while True:
            while not (self._open and self._open[0].ready):
                await self._changed.wait()
            frames = self._open[0]
            try:
                while frames.ready:
                    data, kind = frames.ready.popleft()
                    await (self._socket.send_frame if len(data) <= SMALL_BYTES else self._send_large)(data, kind)
            except ConnectionError:
                return
            frames.room.fire()
            if frames.ended:
                frames.hold.release()
                self._bytes_left += self._open.popleft().size
                self._room.fire()

    async def _watch(self) -> None:
        ctx, instance = self._ctx, self._instance
        while True:
            await asyncio.sleep(_CHECK_SECONDS)
            if not ctx.auth.still_valid(ctx.caller):
                code, why = WSCloseCode.POLICY_VIOLATION, signed_out().detail
            elif not instance.status.live:
                code, why = WSCloseCode.OK, f"The instance is {instance.status.state.lower()}."
            elif ctx.service.closing and not self._open:
                code, why = WSCloseCode.GOING_AWAY, shutting_down().detail
            else:
                continue
            await self._socket.close(code=code, message=why.encode())
            return


async def serve_socket(ctx: RequestContext) -> web.StreamResponse:
    """Run exchanges over a WebSocket."""
    instance = await running_of(ctx, Action.INPUT)
    instance.status.after(Action.INPUT)
    limit = ctx.service.settings.limits.message_bytes
    socket = web.WebSocketResponse(protocols=("aifu",), max_msg_size=limit + 1, compress=False)
    if not socket.can_prepare(ctx.request):
        raise Malformed("This route is a WebSocket. Connect with a WebSocket client.")
    socket.headers.update(ctx.headers)
    await socket.prepare(ctx.request)
    with instance.connected():
        await _Connection(ctx, instance, socket).serve()
    return socket


ROUTES = [Route("GET", INSTANCE + "/Stream", DATA, serve_socket)]
