"""Holds the server's side of one Ray module."""

import logging
import pickle
from typing import Any

from aifu_server.engine.calls.arguments import Outcome
from aifu_server.engine.calls.base import BaseModule
from aifu_server.engine.calls.call import Call
from aifu_server.engine.calls.placements.ray.cluster import cluster_of
from aifu_server.engine.calls.placements.ray.messages import Lost, Message, ReplicaSpec
from aifu_server.engine.calls.placements.ray.objects import Blob, blobs_in, restore, rows_of, track
from aifu_server.engine.calls.placements.workers.base import InWorkers, Worker
from aifu_server.engine.calls.placements.workers.protocol import Opcode
from aifu_server.model.errors import AifuError, Interrupted, Misconfigured, ModuleFailed, Unavailable

_MOST_ATTEMPTS = 3
"""The limit keeps an input that crashes its node from crashing all the others too."""

log = logging.getLogger("aifu.ray")


class RayWorker(Worker):
    """Stands for one incarnation of a replica's actor."""

    def __init__(self, placement: "OnRay", slot: int, incarnation: int) -> None:
        super().__init__()
        self._placement = placement
        self._cluster = placement.cluster
        self._slot = slot
        self._incarnation = incarnation
        self._streaming: set[int] = set()
        """The calls that have given or taken part of a stream, which cannot be run again."""

    def send(self, opcode: int, number: int, content: Any) -> None:
        if opcode != Opcode.CALL:
            payload = pickle.dumps((opcode, number, content), protocol=5)
            self._cluster.send(Message.REPLY, self._incarnation, payload, blobs_in([[content]]))
            return
        call = self.calls[number]
        # A dataclass's outputs return to the server with its state: once lost, they could not be made again.
        remote_outputs = call.remote_outputs if call.module.spec.saved_fields is None else frozenset()
        payload = pickle.dumps((number, content, remote_outputs), protocol=5)
        self._cluster.send(Message.CALL, self._incarnation, payload, blobs_in(rows_of(call)), bool(remote_outputs))

    def kill(self) -> None:
        self._cluster.send(Message.KILL, self._incarnation)
        self._cluster.forget(self._incarnation)
        self._placement.on_down(self._slot, self)

    def on_output(self, messages: list[tuple[int, int, Any]], blob_id: bytes | None) -> None:
        blob = None if blob_id is None else Blob(self._cluster, blob_id)
        for opcode, number, content in messages:
            if blob and (call := self.calls.get(number)) and not isinstance(content, AifuError):
                if opcode == Opcode.EMIT:
                    content = track(content, blob, self._placement, call)
                elif opcode == Opcode.DONE:
                    outputs, state = content
                    content = track(outputs, blob, self._placement, call), state
            self.on_message(opcode, number, content)

    def on_message(self, opcode: int, number: int, content: Any) -> None:
        if opcode in (Opcode.EMIT, Opcode.PULL):
            self._streaming.add(number)
        elif opcode == Opcode.DONE and number in self._streaming:
            self._streaming.remove(number)
            if isinstance(content, Lost):
                content = Interrupted(f"{content.detail} Its stream had begun, so send the input again.")
        super().on_message(opcode, number, content)

    def on_unreachable(self) -> None:
        """Pauses the timeouts of this replica's calls until it is known whether the actor or its node died."""
        self._placement.on_down(self._slot, self)
        for call in self.calls.values():
            call.pause_timeout()

    def on_exit(self, lost: bool) -> None:
        self._placement.on_down(self._slot, self)
        self.fail_calls(Lost("Its node was lost.") if lost else ModuleFailed("Its worker on the cluster died."))


class _Retry(Call):
    attempt: int


class OnRay(InWorkers):
    """Runs the code in one Ray actor for each slot, and runs a call again if its node is lost."""

    def __init__(self, module: BaseModule) -> None:
        if module.origin is None:
            raise Misconfigured(f"Module {module.name!r} can run on Ray only if it is in a store.")
        super().__init__(module)
        options = module.options
        self.spec = ReplicaSpec(
            module.name,
            module.origin,
            dict(options.settings),
            options.needs,
            options.replicas,
            options.load_timeout if module.spec.declaration.warm else None,
            module.load_timeout_message(),
        )
        self.cold = set(range(options.replicas))
        self.cluster = cluster_of(self.runtime)
        self.cluster.placements[module.name] = self
        self.start_errors: dict[int, str] = {}
        self._up: dict[int, RayWorker] = {}
        self.update_slots()

    async def run(self, call: Call, slot: int) -> Outcome:
        if slot not in self._up and not self.outage():  # it went down since it was handed out
            self.module.slots.release(slot)
            return await self.call(call)
        outcome = await super().run(call, slot)
        if not isinstance(outcome, Lost):
            return outcome
        attempt = call.attempt if isinstance(call, _Retry) else 1
        if attempt == _MOST_ATTEMPTS:
            return Interrupted(f"A node was lost each of the {attempt} times that this call ran.")
        arguments = await restore(call, outcome.extra.get("blobs", ()))
        if isinstance(arguments, AifuError):
            return arguments
        again = _Retry(self.module, call.owner, call.label, arguments)
        again.attempt, again.streams, again.remote_outputs = attempt + 1, call.streams, call.remote_outputs
        again.seconds_used = call.seconds_used
        outcome = await self.call(again)
        call.stopped = again.stopped
        return outcome

    def start(self, call: Call) -> None:
        assert call.slot is not None
        if worker := self._up.get(call.slot):
            worker.start(call)
        else:
            self.refuse(call, Unavailable(str(self.outage()), retry_after=5))

    def on_up(self, slot: int, incarnation: int) -> RayWorker:
        self._up[slot] = worker = RayWorker(self, slot, incarnation)
        self.cold.discard(slot)
        self.on_start_error(slot, None)
        return worker

    def on_down(self, slot: int, worker: RayWorker) -> None:
        if self._up.get(slot) is worker:
            del self._up[slot]
            self.update_slots()

    def on_start_error(self, slot: int, why: str | None) -> None:
        if why is None:
            self.start_errors.pop(slot, None)
        else:
            if why not in self.start_errors.values():
                log.error("A replica of module %s cannot start. %s", self.module.name, why)
            self.start_errors[slot] = why
            self.cold.add(slot)
        self.update_slots()

    def update_slots(self) -> None:
        """Disables the slots whose actors are down, so that calls wait or go to the others.

        In an outage it enables them all, so that each call gets a slot and is refused at once.
        """
        down = frozenset(range(self.spec.replicas)).difference(self._up)
        self.module.slots.disable(frozenset() if self.outage() else down)

    def outage(self) -> str | None:
        """Returns why no replica is up or about to be, or None if one is."""
        if self._up:
            return None
        return self.cluster.error or (self.start_errors[0] if len(self.start_errors) == self.spec.replicas else None)

    def trouble(self) -> str | None:
        if why := self.outage():
            return why
        if errors := self.start_errors:
            return f"{len(errors)} of {self.spec.replicas} replicas cannot start. {min(errors.values())}"
        return None

    async def close(self) -> None:
        await self.cluster.close()
