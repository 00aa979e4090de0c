"""`runs = "process"`: each seat is a worker process, started when first needed and again whenever it has died."""

import asyncio
import logging
import pickle
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from itertools import count
from typing import TYPE_CHECKING, Any

from aifu_server.engine.call import Call
from aifu_server.engine.host import Order
from aifu_server.engine.placements.base import Elsewhere, Emit, Line, Pull
from aifu_server.engine.placements.wire import Frames, Word, frame
from aifu_server.logs import request_id
from aifu_server.model.errors import AifuError, Misconfigured, ModuleFailed, Unavailable

if TYPE_CHECKING:
    from aifu_server.engine.module import Module

_CANCEL_GRACE_SECONDS = 2

log = logging.getLogger("aifu.workers")


class _Worker(asyncio.Protocol):
    def __init__(self, placement: "InProcesses") -> None:
        self._placement = placement
        self._loop = placement.runtime.loop
        self._frames = Frames()
        self._unsent: list[bytes] = []
        self._transport: asyncio.WriteTransport | None = None
        self.calls: dict[int, Call] = {}
        self.ready = False
        self.dead = False
        module = placement.module
        ours, theirs = socket.socketpair()
        with theirs:
            # Its standard input is a lifeline: it closes however the server ends.
            command = [sys.executable, "-P", "-m", f"{__package__}.worker", str(theirs.fileno())]
            self.process = subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=[theirs.fileno()])
        logs = module.runtime.settings.log
        self.send(module.origin, dict(module.options.settings), logs.format, logs.level)
        placement.runtime.spawn(self._loop.create_unix_connection(lambda: self, sock=ours))

    def send(self, *message: Any) -> None:
        if self._transport is None:
            self._unsent.append(frame(message))
        elif not self.dead:
            self._transport.write(frame(message))

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        transport.writelines(self._unsent)
        self._unsent.clear()

    def data_received(self, data: bytes) -> None:
        for payload in self._frames.feed(data):
            word, number, content = pickle.loads(payload)
            if word == Word.READY:
                self._become_ready()
            elif (call := self.calls.get(number)) is not None:
                self._hear(word, number, call, content)

    def _become_ready(self) -> None:
        self.ready = True
        self._placement.fault = None
        for call in self.calls.values():
            call.note_loading(False)

    def _hear(self, word: int, number: int, call: Call, content: Any) -> None:
        if word == Word.DONE:
            del self.calls[number]
            call.end(content if isinstance(content, AifuError) else None)
            call.handle.deliver(content)
        elif word == Word.PROGRESS:
            call.note_progress(content)
        elif word == Word.LOADING:
            call.note_loading(content)
        else:
            call.handle.deliver(Emit(content) if word == Word.EMIT else Pull(content))

    def connection_lost(self, error: Exception | None) -> None:
        if not self.dead:
            self._placement.runtime.spawn(self._mourn())

    async def _mourn(self) -> None:
        self.dead = True
        code = await self.gone(0.5)
        how = (
            f"was killed by {signal.Signals(-code).name}"
            if -code in signal.Signals.__members__.values()
            else f"exited with {code}"
        )
        if not self._placement.runtime.closing:
            log.error("A worker of module %s %s", self._placement.module.name, how)
        if self.ready:
            self._fail(ModuleFailed(f"Its worker process {how}."))
        else:
            self._placement.fault = f"Its worker process {how} while starting; the server's log has the details."
            self._fail(ModuleFailed(self._placement.fault))

    def kill(self, culprit: Call, error: AifuError) -> None:
        self.dead = True
        self.process.kill()
        if culprit.end(error):
            culprit.handle.deliver(error)
        self._fail(ModuleFailed("Its worker process was killed, because another call in it hung."))
        self._placement.runtime.spawn(self.gone(0))

    def _fail(self, error: AifuError) -> None:
        calls, self.calls = self.calls, {}
        for call in calls.values():
            if call.end(error):
                call.handle.deliver(error)

    async def gone(self, patience: float) -> int:
        """Lets it end by itself for that long, then kills it."""
        self.dead = True
        deadline = self._loop.time() + patience
        if self._transport is not None:
            self._transport.close()
        while (code := self.process.poll()) is None:
            if self._loop.time() >= deadline:
                self.process.kill()
            await asyncio.sleep(0.01)
        with suppress(OSError):
            self.process.stdin and self.process.stdin.close()
        return code


class InProcesses(Elsewhere):
    has_workers = True

    def __init__(self, module: "Module") -> None:
        if module.origin is None:
            raise Misconfigured(f"Module {module.name!r} can run in a process only if it is in a store.")
        super().__init__(module)
        self.fault: str | None = None
        self._workers: dict[int, _Worker] = {}
        self._numbers = count()

    def start(self, call: Call, line: Line) -> None:
        assert call.seat is not None
        worker = self._workers.get(call.seat)
        if worker is None or worker.dead:
            try:
                worker = self._workers[call.seat] = _Worker(self)
            except OSError as error:
                self.fault = f"Its worker process cannot be started: {error.strerror}."
                call.end(Unavailable(self.fault))
                line.deliver(Unavailable(self.fault))
                return
        number = next(self._numbers)
        line.worker = worker, number
        worker.calls[number] = call
        if not worker.ready:
            call.note_loading(True)
        worker.send(Word.CALL, number, (call.job, call.streams is not None, request_id.get()))

    def answer(self, call: Call, line: Line, answer: Any) -> None:
        worker, number = line.worker
        worker.send(Word.ANSWER, number, answer)

    def cancel(self, call: Call, line: Line) -> None:
        if line.worker is None:
            return
        worker, number = line.worker
        worker.send(Word.CANCEL, number, Order.STOP)
        # Killing would cost the other instances their objects, unless these can be restored.
        shape = self.module.shape
        if not shape.is_class or shape.saved_fields is not None:
            call.hasten(_CANCEL_GRACE_SECONDS)

    def expire(self, call: Call) -> None:
        call.handle.worker[0].kill(call, call.timed_out())

    def trouble(self) -> str | None:
        return self.fault

    async def close(self) -> None:
        await asyncio.gather(*(worker.gone(0.5) for worker in self._workers.values()))
