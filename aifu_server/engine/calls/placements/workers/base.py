"""What the placements share whose seats are workers: processes on this machine, or on a cluster."""

from abc import ABC, abstractmethod
from itertools import count
from typing import Any

from aifu_server.engine.calls.call import Call
from aifu_server.engine.calls.invoker import Order
from aifu_server.engine.calls.placements.base import Elsewhere, Emit, Line, Pull
from aifu_server.engine.calls.placements.workers.protocol import Word
from aifu_server.logs import request_id
from aifu_server.model.errors import AifuError, ModuleFailed

_CANCEL_GRACE_SECONDS = 2

_numbers = count()


class Worker(ABC):
    """One life of one worker. It runs one call at a time, and keeps any number of suspended ones."""

    def __init__(self) -> None:
        self.calls: dict[int, Call] = {}

    @abstractmethod
    def send(self, word: int, number: int, content: Any) -> None: ...

    @abstractmethod
    def kill(self) -> None:
        """Nothing more is heard from it."""

    def take(self, call: Call, line: Line, *more: Any) -> None:
        number = next(_numbers)
        line.worker = self, number
        self.calls[number] = call
        self.send(Word.CALL, number, (call.job, call.streams is not None, request_id.get(), *more))

    def hear(self, word: int, number: int, content: Any) -> None:
        if (call := self.calls.get(number)) is None:
            return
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

    def fail(self, error: AifuError) -> None:
        for number in list(self.calls):
            self.hear(Word.DONE, number, error)


class InWorkers(Elsewhere):
    has_workers = True

    def answer(self, call: Call, line: Line, answer: Any) -> None:
        worker, number = line.worker
        worker.send(Word.ANSWER, number, answer)

    def cancel(self, call: Call, line: Line) -> None:
        if line.worker is None:
            return
        worker, number = line.worker
        worker.send(Word.CANCEL, number, Order.STOP)
        if self.may_kill(call, worker):
            call.hasten(_CANCEL_GRACE_SECONDS)

    def may_kill(self, call: Call, worker: Worker) -> bool:
        """A kill must cost nobody else: no call in the same worker, and no object that cannot be restored."""
        spec = self.module.spec
        alone = call.slot is not None and len(worker.calls) == 1
        return alone and (not spec.is_class or spec.saved_fields is not None)

    def expire(self, call: Call) -> None:
        if call not in self.runtime.running:  # it went with another late call of the same worker
            return
        worker, number = call.handle.worker
        worker.kill()
        worker.hear(Word.DONE, number, call.timed_out())
        worker.fail(ModuleFailed("Its worker was killed, because another call in it hung."))
