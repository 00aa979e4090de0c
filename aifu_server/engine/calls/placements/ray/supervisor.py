"""In the driver: follows one Ray actor through its restarts, and tells the server how it fares."""

import logging
import pickle
import sys
import time
from concurrent.futures import FIRST_COMPLETED, Future, InvalidStateError, wait
from contextlib import suppress
from itertools import count
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import ray
from ray.util.placement_group import placement_group, placement_group_table
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy, PlacementGroupSchedulingStrategy

from aifu_server.engine.calls.placements.ray.messages import Note, Recipe
from aifu_server.engine.calls.placements.ray.replica import Parcels, Replica
from aifu_server.engine.loading.store import Unfit

if TYPE_CHECKING:
    from aifu_server.engine.calls.placements.ray.driver import Driver

_ASIDE = "aside"
_ROOM_SECONDS = 5
_PROBE_SECONDS = 120
_LONGEST_PAUSE_SECONDS = 30

_lives = count()

log = logging.getLogger("aifu.ray")


class Life:
    """One run of the actor, from its loading to its death."""

    def __init__(self, driver: "Driver", actor: Any) -> None:
        self.number = next(_lives)
        self.killed = False
        self.broken: Future[None] = Future()
        self._driver = driver
        self._actor = actor
        self._call_and_keep = actor.call.options(num_returns=2)
        self._tell = actor.tell.options(concurrency_group=_ASIDE)
        self._listen = actor.listen.options(concurrency_group=_ASIDE, num_returns=2)

    def call(self, payload: bytes, parcels: Parcels, keeps: bool) -> None:
        # A parcel is a return value, so that the driver owns it, and it outlives the actor that made it.
        arguments = (self.number, payload, parcels) if parcels else (self.number, payload)  # a dict is slow to pass
        reply, parcel = self._call_and_keep.remote(*arguments) if keeps else (self._actor.call.remote(*arguments), None)
        reply.future().add_done_callback(lambda done: self._relay(done, parcel))

    def tell(self, payload: bytes, parcels: Parcels) -> None:
        self._tell.remote(self.number, payload, parcels).future().add_done_callback(self._succeeded)

    def kill(self) -> None:
        if not self.killed:
            self.killed = True
            ray.kill(self._actor, no_restart=False)

    def follow(self) -> None:
        """Returns once anything that was asked of the actor has failed."""
        while True:
            reply, parcel = self._listen.remote(self.number)
            heard = reply.future()
            wait([heard, self.broken], return_when=FIRST_COMPLETED)
            if self.broken.done():
                return
            self._relay(heard, parcel)

    def _succeeded(self, done: "Future[Any]") -> bool:
        if (error := done.exception()) is None:
            return True
        if not (self.killed or self.broken.done() or isinstance(error, ray.exceptions.RayActorError)):
            log.error("Ray failed a call: %s", error)
        with suppress(InvalidStateError):
            self.broken.set_result(None)
        return False

    def _relay(self, done: "Future[bytes]", parcel: Any) -> None:
        if not self._succeeded(done):
            return
        messages, refers, lines = pickle.loads(done.result())
        sys.stderr.writelines(lines)
        key = uuid4().bytes if refers else None
        if key:
            self._driver.parcels[key] = parcel
        self._driver.send(Note.SAID, self.number, messages, key)


class Keeper:
    def __init__(self, driver: "Driver", recipe: Recipe, slot: int) -> None:
        self._driver = driver
        self._recipe = recipe
        self._seat = slot
        self._stuck: str | None = None
        self._room: Any = None
        self._pause = 1

    def run(self) -> None:
        """Ray restarts an actor that dies. Only one that cannot start at all is made anew, after a pause."""
        while True:
            actor = None
            try:
                actor = self._create()
                self._attend(actor)
            except Unfit as error:
                self._report(str(error))
            except Exception as error:
                log.error("Ray cannot start a replica of module %s: %s", self._recipe.name, error)
                self._report(f"Ray cannot start it ({type(error).__name__}); the server's log has the details.")
            if actor is not None:
                ray.kill(actor)
            time.sleep(self._pause)
            self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)

    def _create(self) -> Any:
        # No task retries: they would repeat a call that kills its worker, and wait for a replica that has no room.
        options = {"max_restarts": -1, "concurrency_groups": {_ASIDE: 3}, "scheduling_strategy": "SPREAD"}
        needs: dict[str, Any] = {name: amount for name, amount in self._recipe.needs.items() if amount}
        if needs:
            # Only a placement group says whether Ray has found room, or is merely slow to start the actor.
            self._room = self._room or placement_group([dict(needs)])
            options["scheduling_strategy"] = PlacementGroupSchedulingStrategy(self._room)
        # With no needs at all, Ray reserves nothing, yet keeps the actor off the nodes that offer no CPU.
        if self._recipe.needs:
            named = {"num_cpus": needs.pop("CPU", 0), "num_gpus": needs.pop("GPU", 0)}
            options |= named | {"memory": needs.pop("memory", None), "resources": needs}
        return ray.remote(**options, enable_task_events=False)(Replica).remote()

    def _attend(self, actor: Any) -> None:
        driver, name = self._driver, self._recipe.name
        node, run = self._locate(actor)
        while True:
            life = Life(driver, actor)
            if self._load(actor, life, node):
                self._stuck, self._pause = None, 1
                driver.lives[life.number] = life
                driver.send(Note.UP, name, self._seat, life.number)
                life.follow()
                del driver.lives[life.number]
                driver.send(Note.DOWN, life.number)
                if not life.killed:
                    lost = not _answers(node)
                    log.error("A worker of module %s %s", name, "was lost with its node" if lost else "died")
                    driver.send(Note.GONE, life.number, lost)
            before = run
            while (place := self._locate(actor))[1] == before:  # still there, though its calls were given up
                life.kill()
                time.sleep(0.1)
            node, run = place

    def _load(self, actor: Any, life: Life, node: str) -> bool:
        """False if its node was lost meanwhile."""
        try:
            unfit, lines = ray.get(actor.load.remote(life.number, self._recipe, *self._driver.logging))
        except ray.exceptions.RayActorError:
            if _answers(node):
                raise Unfit("Its worker died while starting.") from None
            return False
        sys.stderr.writelines(lines)
        if unfit:
            raise Unfit(unfit)
        return True

    def _locate(self, actor: Any) -> tuple[str, str]:
        """Waits until Ray has started the actor somewhere, and meanwhile says if there is no room for it."""
        asked = actor.locate.options(concurrency_group=_ASIDE, max_task_retries=-1).remote()
        before, since = self._stuck, time.monotonic()
        while not ray.wait([asked], timeout=0.5)[0]:
            if self._has_room():
                since = time.monotonic()
            self._report(self._no_room() if time.monotonic() - since > _ROOM_SECONDS else before)
        self._report(before)
        return ray.get(asked)  # type: ignore[no-any-return]

    def _has_room(self) -> bool:
        if self._room is None:
            return bool(self._recipe.needs or self._driver.cpus)
        return bool(placement_group_table(self._room)["state"] == "CREATED")

    def _no_room(self) -> str:
        needs = self._recipe.needs or {"CPU": 1}
        wanted = ", ".join(f"{name} = {amount:g}" for name, amount in needs.items() if amount)
        cure = f"Add a node, or ask for less in [modules.{self._recipe.name}]."
        return f"The Ray cluster has no room for it: no node has {wanted} to spare. {cure}"

    def _report(self, why: str | None) -> None:
        if why != self._stuck:
            self._stuck = why
            self._driver.send(Note.STUCK, self._recipe.name, self._seat, why)


def _answers(node: str) -> bool:
    """Whether the node can still run anything. Ray's own list of nodes lags a loss by many seconds."""
    there = NodeAffinitySchedulingStrategy(node, soft=False)
    probe = ray.remote(num_cpus=0, max_retries=0, scheduling_strategy=there)(lambda: None)
    try:
        ray.get(probe.remote(), timeout=_PROBE_SECONDS)
    except ray.exceptions.RayError:
        return False
    return True
