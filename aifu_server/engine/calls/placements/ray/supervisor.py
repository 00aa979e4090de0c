"""Runs in the driver: follows each Ray actor through its restarts, and reports its state to the server."""

import logging
import os
import pickle
import sys
import time
from concurrent.futures import FIRST_COMPLETED, Future, InvalidStateError, wait
from contextlib import suppress
from itertools import count
from typing import Any
from uuid import uuid4

import ray
from ray.util.placement_group import placement_group, placement_group_table
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy, PlacementGroupSchedulingStrategy

from aifu_server.engine.calls.placements.ray.messages import Message, ReplicaSpec
from aifu_server.engine.calls.placements.ray.replica import Blobs, Replica
from aifu_server.engine.calls.placements.workers.runtime import Parent
from aifu_server.engine.loading.store import LoadFailed

_CONTROL = "control"
"""The actor's group of threads for everything but calls."""
_ROOM_SECONDS = 5
_PROBE_SECONDS = 120
_LONGEST_BACKOFF_SECONDS = 30

_numbers = count()

log = logging.getLogger("aifu.ray")


class DriverState:
    """Holds what the driver shares with its supervisors' threads."""

    def __init__(self, parent: Parent) -> None:
        self.logging = parent.logging
        self.incarnations: dict[int, Incarnation] = {}
        self.blobs: dict[bytes, Any] = {}
        """Ray's reference for each blob id. Ray keeps a blob while it is in here."""
        self.cpus = 0.0
        self._parent = parent

    def send(self, *message: Any) -> None:
        """Sends a message to the server, or ends the process if the server has gone."""
        try:
            self._parent.send(*message)
        except ConnectionError:
            os._exit(0)


class Incarnation:
    """Sends requests to one run of an actor, and passes its output to the server."""

    def __init__(self, driver: DriverState, actor: Any) -> None:
        self.number = next(_numbers)
        self.killed = False
        self.broken: Future[None] = Future()
        self._driver = driver
        self._actor = actor
        self._call_with_blob = actor.call.options(num_returns=2)
        self._reply = actor.reply.options(concurrency_group=_CONTROL)
        self._listen = actor.listen.options(concurrency_group=_CONTROL, num_returns=2)

    def call(self, payload: bytes, blobs: Blobs, makes_blob: bool) -> None:
        # A blob is a return value, so that the driver owns it, and it outlives the actor that made it.
        arguments = (self.number, payload, blobs) if blobs else (self.number, payload)  # a dict is slow to pass
        if makes_blob:
            reply, blob = self._call_with_blob.remote(*arguments)
        else:
            reply, blob = self._actor.call.remote(*arguments), None
        reply.future().add_done_callback(lambda done: self._relay(done, blob))

    def reply(self, payload: bytes, blobs: Blobs) -> None:
        self._reply.remote(self.number, payload, blobs).future().add_done_callback(self._succeeded)

    def kill(self) -> None:
        if not self.killed:
            self.killed = True
            ray.kill(self._actor, no_restart=False)

    def relay_output(self) -> None:
        """Polls the actor for output, and returns once any request to it has failed."""
        while True:
            reply, blob = self._listen.remote(self.number)
            arrival = reply.future()
            wait([arrival, self.broken], return_when=FIRST_COMPLETED)
            if self.broken.done():
                return
            self._relay(arrival, blob)

    def _succeeded(self, done: "Future[Any]") -> bool:
        if (error := done.exception()) is None:
            return True
        if not (self.killed or self.broken.done() or isinstance(error, ray.exceptions.RayActorError)):
            log.error("Ray failed a call: %s", error)
        with suppress(InvalidStateError):
            self.broken.set_result(None)
        return False

    def _relay(self, done: "Future[bytes]", blob: Any) -> None:
        if not self._succeeded(done):
            return
        messages, has_blob, lines = pickle.loads(done.result())
        sys.stderr.writelines(lines)
        blob_id = uuid4().bytes if has_blob else None
        if blob_id:
            self._driver.blobs[blob_id] = blob
        self._driver.send(Message.OUTPUT, self.number, messages, blob_id)


class ActorSupervisor:
    """Keeps the actor of one slot running. It has a thread of its own."""

    def __init__(self, driver: DriverState, spec: ReplicaSpec, slot: int) -> None:
        self._driver = driver
        self._spec = spec
        self._slot = slot
        self._start_error: str | None = None
        self._group: Any = None
        self._backoff = 1

    def run(self) -> None:
        """Creates the actor, and again after a backoff if it cannot start. Ray itself restarts one that dies."""
        while True:
            actor = None
            try:
                actor = self._create()
                self._supervise(actor)
            except LoadFailed as error:
                self._report(str(error))
            except Exception as error:
                log.error("Ray cannot start a replica of module %s: %s", self._spec.name, error)
                self._report(f"Ray cannot start it ({type(error).__name__}); the server's log has the details.")
            if actor is not None:
                ray.kill(actor)
            time.sleep(self._backoff)
            self._backoff = min(2 * self._backoff, _LONGEST_BACKOFF_SECONDS)

    def _create(self) -> Any:
        # No task retries: they would repeat a call that kills its worker, and wait for a replica that has no room.
        options = {"max_restarts": -1, "concurrency_groups": {_CONTROL: 3}, "scheduling_strategy": "SPREAD"}
        needs: dict[str, Any] = {name: amount for name, amount in self._spec.needs.items() if amount}
        if needs:
            # Only a placement group says whether Ray has found room, or is merely slow to start the actor.
            self._group = self._group or placement_group([dict(needs)])
            options["scheduling_strategy"] = PlacementGroupSchedulingStrategy(self._group)
        # With no needs at all, Ray reserves nothing, yet keeps the actor off the nodes that offer no CPU.
        if self._spec.needs:
            named = {"num_cpus": needs.pop("CPU", 0), "num_gpus": needs.pop("GPU", 0)}
            options |= named | {"memory": needs.pop("memory", None), "resources": needs}
        return ray.remote(**options, enable_task_events=False)(Replica).remote()

    def _supervise(self, actor: Any) -> None:
        driver, name = self._driver, self._spec.name
        node, run = self._locate(actor)
        while True:
            incarnation = Incarnation(driver, actor)
            if self._load(actor, incarnation, node):
                self._start_error, self._backoff = None, 1
                driver.incarnations[incarnation.number] = incarnation
                driver.send(Message.UP, name, self._slot, incarnation.number)
                incarnation.relay_output()
                del driver.incarnations[incarnation.number]
                driver.send(Message.DOWN, incarnation.number)
                if not incarnation.killed:
                    lost = not _node_works(node)
                    log.error("A worker of module %s %s", name, "was lost with its node" if lost else "died")
                    driver.send(Message.DIED, incarnation.number, lost)
            before = run
            while (place := self._locate(actor))[1] == before:  # it has not restarted, though its calls failed
                incarnation.kill()
                time.sleep(0.1)
            node, run = place

    def _load(self, actor: Any, incarnation: Incarnation, node: str) -> bool:
        """Has the actor load the module. Returns False if its node was lost meanwhile, or raises `LoadFailed`."""
        try:
            loading = actor.load.remote(incarnation.number, self._spec, *self._driver.logging)
            load_error, lines = ray.get(loading, timeout=self._spec.load_timeout)
        except ray.exceptions.GetTimeoutError:
            raise LoadFailed(self._spec.late) from None
        except ray.exceptions.RayActorError:
            if _node_works(node):
                raise LoadFailed("Its worker died while starting.") from None
            return False
        sys.stderr.writelines(lines)
        if load_error:
            raise LoadFailed(load_error)
        return True

    def _locate(self, actor: Any) -> tuple[str, str]:
        """Waits until Ray has started the actor somewhere, and meanwhile says if there is no room for it."""
        asked = actor.locate.options(concurrency_group=_CONTROL, max_task_retries=-1).remote()
        before, since = self._start_error, time.monotonic()
        while not ray.wait([asked], timeout=0.5)[0]:
            if self._has_room():
                since = time.monotonic()
            self._report(self._no_room() if time.monotonic() - since > _ROOM_SECONDS else before)
        self._report(before)
        return ray.get(asked)  # type: ignore[no-any-return]

    def _has_room(self) -> bool:
        if self._group is None:
            return bool(self._spec.needs or self._driver.cpus)
        return bool(placement_group_table(self._group)["state"] == "CREATED")

    def _no_room(self) -> str:
        needs = self._spec.needs or {"CPU": 1}
        wanted = ", ".join(f"{name} = {amount:g}" for name, amount in needs.items() if amount)
        hint = f"Add a node, or ask for less in [modules.{self._spec.name}]."
        return f"The Ray cluster has no room for it: no node has {wanted} to spare. {hint}"

    def _report(self, why: str | None) -> None:
        if why != self._start_error:
            self._start_error = why
            self._driver.send(Message.CANNOT_START, self._spec.name, self._slot, why)


def _node_works(node: str) -> bool:
    """Returns True if the node can still run a task. Ray's own list of nodes shows a loss many seconds late."""
    there = NodeAffinitySchedulingStrategy(node, soft=False)
    probe = ray.remote(num_cpus=0, max_retries=0, scheduling_strategy=there)(lambda: None)
    try:
        ray.get(probe.remote(), timeout=_PROBE_SECONDS)
    except ray.exceptions.RayError:
        return False
    return True
