"""Implements `runs = "process"`."""

import asyncio
import logging
from math import inf
from typing import Any

from aifu_server.engine.calls.base import BaseModule
from aifu_server.engine.calls.call import Call
from aifu_server.engine.calls.placements.process.prefetch import Prefetcher
from aifu_server.engine.calls.placements.workers.base import InWorkers, Worker
from aifu_server.engine.calls.placements.workers.protocol import Opcode
from aifu_server.engine.calls.placements.workers.supervisor import Child
from aifu_server.model.errors import Misconfigured, ModuleFailed, Unavailable

_FIRST_BACKOFF_SECONDS = 0.5
_LONGEST_BACKOFF_SECONDS = 30

log = logging.getLogger("aifu.workers")


class _Process(Worker):
    def __init__(self, placement: "InProcesses", slot: int) -> None:
        super().__init__()
        self._placement = placement
        self._slot = slot
        self._prefetcher = placement.queue
        self.ready = False
        self._load_error: str | None = None
        module = placement.module
        self.child = Child(placement.runtime, f"{__package__}.main", self._receive, self._on_exit)
        self.child.send(module.origin, dict(module.options.settings))
        if module.spec.declaration.warm:
            placement.runtime.tasks.clock.call_later(module.options.load_timeout, self._end_if_loading)

    def send(self, opcode: int, number: int, content: Any) -> None:
        self.child.send(opcode, number, content)

    def start(self, call: Call, *more: Any) -> None:
        if not self.ready:
            call.pause_timeout()
        super().start(call, *more)

    def kill(self) -> None:
        self.child.kill()
        self._requeue_prefetched()
        self._placement.replace(self._slot)

    def _end_if_loading(self) -> None:
        if self.child.alive and not self.ready:
            self._load_error = self._placement.module.load_timeout_message()
            self.child.kill()
            self._on_exit("did not load in time")

    def _receive(self, opcode: int, number: int, content: Any) -> None:
        if opcode == Opcode.READY:
            self.ready = True
            self._placement.start_error = None
            self._placement.cold.discard(self._slot)
            for call in self.calls.values():
                call.resume_timeout()
        elif opcode == Opcode.LOAD_FAILED:
            self._load_error = content
        elif opcode in (Opcode.DONE, Opcode.DONE_QUICKLY, Opcode.NOT_STARTED):
            if opcode != Opcode.NOT_STARTED:
                self.on_message(Opcode.DONE, number, content)
            if self._prefetcher:
                self._prefetcher.advance(started=opcode != Opcode.NOT_STARTED, quick=opcode == Opcode.DONE_QUICKLY)
        else:
            self.on_message(opcode, number, content)

    def _requeue_prefetched(self) -> None:
        if self._prefetcher and self.calls:
            self._prefetcher.on_worker_lost()

    def _on_exit(self, how: str) -> None:
        placement = self._placement
        log.error("A worker of module %s %s", placement.module.name, how)
        self._requeue_prefetched()
        if self.ready:
            self.fail_calls(ModuleFailed(f"Its worker process {how}."))
        else:
            placement.cold.add(self._slot)
            placement.start_error = self._load_error or f"Its worker process {how} while starting."
            self.fail_calls(Unavailable(placement.start_error))
        placement.replace(self._slot)


class InProcesses(InWorkers):
    """Runs the code in one process for each slot, started when needed and again whenever it has died."""

    def __init__(self, module: BaseModule) -> None:
        if module.origin is None:
            raise Misconfigured(f"Module {module.name!r} can run in a process only if it is in a store.")
        super().__init__(module)
        self._workers: dict[int, _Process] = {}
        self._replacing: set[int] = set()
        self._backoff = _FIRST_BACKOFF_SECONDS
        signature = module.spec.signature
        plain = not (signature.stateful or signature.generator or any(port.stream for port in signature.inputs))
        # With more workers, a call that waits behind a slow one could have run elsewhere.
        one_worker = module.options.replicas == 1 and not module.options.batch
        self.queue: Prefetcher | None = Prefetcher(self, self.send) if plain and one_worker else None
        if module.spec.declaration.warm:
            self.cold = set(range(module.options.replicas))
            for slot in self.cold:
                self._worker(slot)

    def start(self, call: Call) -> None:
        assert call.slot is not None
        self.send(call.slot, call, inf)

    def send(self, slot: int, call: Call, start_by: float) -> bool:
        """Sends a call that must not start after `start_by`. If there is no worker, fails it and returns False."""
        self._backoff = _FIRST_BACKOFF_SECONDS
        if worker := self._worker(slot):
            worker.start(call, start_by)
        else:
            self.refuse(call, Unavailable(str(self.start_error)))
        return worker is not None

    def outage(self) -> str | None:
        return (
            None if any(worker.ready and worker.child.alive for worker in self._workers.values()) else self.start_error
        )

    def may_kill(self, call: Call, worker: Worker) -> bool:
        return call in self.runtime.running if self.queue else super().may_kill(call, worker)

    def _worker(self, slot: int) -> _Process | None:
        if slot not in self._workers or not self._workers[slot].child.alive:
            try:
                self._workers[slot] = _Process(self, slot)
            except OSError as error:
                self.start_error = f"Its worker process cannot be started: {error.strerror}."
                self.replace(slot)
                return None
        return self._workers[slot]

    def replace(self, slot: int) -> None:
        """Starts a new worker after a backoff, even with no call waiting, so that health shows whether it can run."""
        if slot not in self._replacing:
            self._replacing.add(slot)
            self.runtime.tasks.spawn(self._replace(slot))

    async def _replace(self, slot: int) -> None:
        backoff, self._backoff = self._backoff, min(2 * self._backoff, _LONGEST_BACKOFF_SECONDS)
        await asyncio.sleep(backoff)
        self._replacing.remove(slot)
        if not self.runtime.tasks.closing:
            self._worker(slot)

    async def close(self) -> None:
        await asyncio.gather(*(worker.child.end() for worker in self._workers.values()))
