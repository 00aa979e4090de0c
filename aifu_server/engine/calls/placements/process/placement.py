"""`runs = "process"`: each seat is a worker process, started when first needed and again whenever it has died."""

import asyncio
import logging
from math import inf
from typing import TYPE_CHECKING, Any

from aifu_server.engine.calls.call import Call
from aifu_server.engine.calls.placements.base import Line
from aifu_server.engine.calls.placements.process.prefetch import Convoy
from aifu_server.engine.calls.placements.workers.base import InWorkers, Worker
from aifu_server.engine.calls.placements.workers.protocol import Word
from aifu_server.engine.calls.placements.workers.supervisor import Child
from aifu_server.model.errors import Misconfigured, ModuleFailed, Unavailable

if TYPE_CHECKING:
    from aifu_server.engine.calls.module import Module

_FIRST_PAUSE_SECONDS = 0.5
_LONGEST_PAUSE_SECONDS = 30

log = logging.getLogger("aifu.workers")


class _Process(Worker):
    def __init__(self, placement: "InProcesses", slot: int) -> None:
        super().__init__()
        self._placement = placement
        self._seat = slot
        self._convoy = placement.queue
        self._ready = False
        self._unfit: str | None = None
        module = placement.module
        self.child = Child(placement.runtime, f"{__package__}.main", self._hear, self._mourn)
        self.child.send(module.origin, dict(module.options.settings))

    def send(self, word: int, number: int, content: Any) -> None:
        self.child.send(word, number, content)

    def take(self, call: Call, line: Line, *more: Any) -> None:
        if not self._ready:
            call.note_loading(True)
        super().take(call, line, *more)

    def kill(self) -> None:
        self.child.kill()
        self._disband()
        self._placement.replace(self._seat)

    def _hear(self, word: int, number: int, content: Any) -> None:
        if word == Word.READY:
            self._ready = True
            self._placement.fault = None
            for call in self.calls.values():
                call.note_loading(False)
        elif word == Word.UNFIT:
            self._unfit = content
        elif word in (Word.DONE, Word.DONE_QUICKLY, Word.UNSTARTED):
            if word != Word.UNSTARTED:
                self.hear(Word.DONE, number, content)
            if self._convoy:
                self._convoy.advance(started=word != Word.UNSTARTED, quick=word == Word.DONE_QUICKLY)
        else:
            self.hear(word, number, content)

    def _disband(self) -> None:
        if self._convoy and self.calls:
            self._convoy.disband()

    def _mourn(self, how: str) -> None:
        placement = self._placement
        log.error("A worker of module %s %s", placement.module.name, how)
        self._disband()
        if self._ready:
            self.fail(ModuleFailed(f"Its worker process {how}."))
        else:
            placement.fault = self._unfit or f"Its worker process {how} while starting."
            self.fail(Unavailable(placement.fault))
        placement.replace(self._seat)


class InProcesses(InWorkers):
    def __init__(self, module: "Module") -> None:
        if module.origin is None:
            raise Misconfigured(f"Module {module.name!r} can run in a process only if it is in a store.")
        super().__init__(module)
        self.fault: str | None = None
        self._workers: dict[int, _Process] = {}
        self._replacing: set[int] = set()
        self._pause = _FIRST_PAUSE_SECONDS
        signature = module.spec.signature
        plain = not (signature.stateful or signature.generator or any(port.stream for port in signature.inputs))
        # With more workers, a call that waits behind a slow one could have had another.
        lone = module.options.replicas == 1 and not module.options.batch
        self.queue: Convoy | None = Convoy(self) if plain and lone else None

    def start(self, call: Call, line: Line) -> None:
        assert call.slot is not None
        self.send(call.slot, call, line, inf)

    def send(self, slot: int, call: Call, line: Line, latest: float) -> bool:
        """The worker must not start the call after `latest`. False if there is no worker, and the call has failed."""
        self._pause = _FIRST_PAUSE_SECONDS
        if worker := self._worker(slot):
            worker.take(call, line, latest)
        else:
            self.refuse(call, line, Unavailable(str(self.fault)))
        return worker is not None

    def may_kill(self, call: Call, worker: Worker) -> bool:
        return call in self.runtime.running if self.queue else super().may_kill(call, worker)

    def _worker(self, slot: int) -> _Process | None:
        if slot not in self._workers or not self._workers[slot].child.alive:
            try:
                self._workers[slot] = _Process(self, slot)
            except OSError as error:
                self.fault = f"Its worker process cannot be started: {error.strerror}."
                self.replace(slot)
                return None
        return self._workers[slot]

    def replace(self, slot: int) -> None:
        """Without waiting for a call, so that health says whether the module can run now."""
        if slot not in self._replacing:
            self._replacing.add(slot)
            self.runtime.tasks.spawn(self._replace(slot))

    async def _replace(self, slot: int) -> None:
        pause, self._pause = self._pause, min(2 * self._pause, _LONGEST_PAUSE_SECONDS)
        await asyncio.sleep(pause)
        self._replacing.remove(slot)
        if not self.runtime.tasks.closing:
            self._worker(slot)

    def trouble(self) -> str | None:
        return self.fault

    async def close(self) -> None:
        await asyncio.gather(*(worker.child.end() for worker in self._workers.values()))
