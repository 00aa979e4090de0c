"""Holds the server's side of the placements whose slots are workers: local processes and Ray actors."""

from abc import ABC, abstractmethod
from itertools import count
from typing import Any

from aifu_server.engine.calls.arguments import STOP, Result
from aifu_server.engine.calls.call import Call
from aifu_server.engine.calls.events import Emit, Pull
from aifu_server.engine.calls.placements.base import OffLoop
from aifu_server.engine.calls.placements.workers.protocol import Opcode
from aifu_server.engine.loading.native import PLAIN
from aifu_server.logs import request_id
from aifu_server.model.errors import AifuError, ModuleFailed

_CANCEL_GRACE_SECONDS = 2

_numbers = count()


class Worker(ABC):
    """Stands for one worker from its start to its death. It runs one call at a time, and may have suspended ones."""

    def __init__(self) -> None:
        self.calls: dict[int, Call] = {}

    @abstractmethod
    def send(self, opcode: int, number: int, content: Any) -> None: ...

    @abstractmethod
    def kill(self) -> None:
        """Kills the worker. None of its messages is delivered afterwards."""

    def start(self, call: Call, *more: Any) -> None:
        """Sends the call to the worker, with any fields that this kind of worker adds to `Opcode.CALL`."""
        events, arguments = call.events, call.arguments
        events.worker = self
        events.number = number = next(_numbers)
        self.calls[number] = call
        fields: tuple[Any, ...]
        fields = (arguments.inputs, arguments.object_key, arguments.state, arguments.close, arguments.caller)
        fields += () if arguments.delivery is PLAIN else (arguments.delivery,)
        self.send(Opcode.CALL, number, (fields, call.streams is not None, request_id.get(), *more))

    def on_message(self, opcode: int, number: int, content: Any) -> None:
        if (call := self.calls.get(number)) is None:
            return
        if opcode == Opcode.DONE:
            del self.calls[number]
            error = content if isinstance(content, AifuError) else None
            call.end(error)
            call.events.deliver(error or Result(*content))
        elif opcode == Opcode.PROGRESS:
            call.report_progress(content)
        elif opcode == Opcode.PAUSE_TIMEOUT:
            call.pause_timeout()
        elif opcode == Opcode.RESUME_TIMEOUT:
            call.resume_timeout()
        else:
            call.events.deliver(Emit(content) if opcode == Opcode.EMIT else Pull(content))

    def fail_calls(self, error: AifuError) -> None:
        for number in list(self.calls):
            self.on_message(Opcode.DONE, number, error)


class InWorkers(OffLoop):
    """Runs the code in one worker for each slot, and kills a worker whose call times out."""

    has_workers = True

    def reply(self, call: Call, reply: Any) -> None:
        call.events.worker.send(Opcode.REPLY, call.events.number, reply)

    def cancel(self, call: Call) -> None:
        if (worker := call.events.worker) is None:
            return
        worker.send(Opcode.CANCEL, call.events.number, STOP)
        if self.may_kill(call, worker):
            call.shorten_timeout(_CANCEL_GRACE_SECONDS)

    def may_kill(self, call: Call, worker: Worker) -> bool:
        """Returns True if killing the worker would lose no other call, and no object that cannot be restored."""
        spec = self.module.spec
        alone = call.slot is not None and len(worker.calls) == 1
        return alone and (not spec.is_class or spec.saved_fields is not None)

    def expire(self, call: Call) -> None:
        if call not in self.runtime.running:  # its worker was just killed for another late call
            return
        worker = call.events.worker
        worker.kill()
        worker.on_message(Opcode.DONE, call.events.number, call.timeout_error())
        worker.fail_calls(ModuleFailed("Its worker was killed, because another call in it hung."))
