"""Each seat is a Ray actor. A seat whose actor is not up is closed, so that calls go to the others."""

import logging
import pickle
from typing import TYPE_CHECKING, Any

from aifu_server.engine.calls.call import Call
from aifu_server.engine.calls.invoker import Outcome
from aifu_server.engine.calls.placements.base import Line
from aifu_server.engine.calls.placements.ray.cluster import cluster_of
from aifu_server.engine.calls.placements.ray.messages import Lost, Note, Recipe
from aifu_server.engine.calls.placements.ray.objects import Parcel, adopt, parcels_in, restore, rows_of
from aifu_server.engine.calls.placements.workers.base import InWorkers, Worker
from aifu_server.engine.calls.placements.workers.protocol import Word
from aifu_server.model.errors import AifuError, Interrupted, Misconfigured, ModuleFailed, Unavailable

if TYPE_CHECKING:
    from aifu_server.engine.calls.module import Module

_MOST_ATTEMPTS = 3
"""An input that brings its node down must not go on to bring down all the others."""

log = logging.getLogger("aifu.ray")


class Remote(Worker):
    def __init__(self, placement: "OnRay", slot: int, life: int) -> None:
        super().__init__()
        self._placement = placement
        self._cluster = placement.cluster
        self._seat = slot
        self._life = life
        self._under_way: set[int] = set()
        """The calls that have given or taken part of a stream, which cannot be done over."""

    def send(self, word: int, number: int, content: Any) -> None:
        if word != Word.CALL:
            payload = pickle.dumps((word, number, content), protocol=5)
            self._cluster.send(Note.TELL, self._life, payload, parcels_in([[content]]))
            return
        call = self.calls[number]
        # A dataclass's outputs come home with its state: if they were lost, they could not be made to match it again.
        onward = call.onward if call.module.spec.saved_fields is None else frozenset()
        payload = pickle.dumps((number, content, onward), protocol=5)
        self._cluster.send(Note.CALL, self._life, payload, parcels_in(rows_of(call)), bool(onward))

    def kill(self) -> None:
        self._cluster.send(Note.KILL, self._life)
        self._cluster.forget(self._life)
        self._placement.note_down(self._seat, self)

    def hear_all(self, messages: list[tuple[int, int, Any]], key: bytes | None) -> None:
        parcel = None if key is None else Parcel(self._cluster, key)
        for word, number, content in messages:
            if parcel and (call := self.calls.get(number)) and not isinstance(content, AifuError):
                if word == Word.EMIT:
                    content = adopt(content, parcel, call)
                elif word == Word.DONE:
                    content = adopt(content[0], parcel, call), content[1]
            self.hear(word, number, content)

    def hear(self, word: int, number: int, content: Any) -> None:
        if word in (Word.EMIT, Word.PULL):
            self._under_way.add(number)
        elif word == Word.DONE and number in self._under_way:
            self._under_way.remove(number)
            if isinstance(content, Lost):
                content = Interrupted(f"{content.detail} Its stream had begun, so send the input again.")
        super().hear(word, number, content)

    def fall_silent(self) -> None:
        """Its calls wait, off the clock, until it is known whose fault that was."""
        self._placement.note_down(self._seat, self)
        for call in self.calls.values():
            call.note_loading(True)

    def mourn(self, lost: bool) -> None:
        self._placement.note_down(self._seat, self)
        self.fail(Lost("Its node was lost.") if lost else ModuleFailed("Its worker on the cluster died."))


class _Again(Call):
    attempt: int


class OnRay(InWorkers):
    def __init__(self, module: "Module") -> None:
        if module.origin is None:
            raise Misconfigured(f"Module {module.name!r} can run on Ray only if it is in a store.")
        super().__init__(module)
        options = module.options
        self.recipe = Recipe(module.name, module.origin, dict(options.settings), options.needs, options.replicas)
        self.cluster = cluster_of(self.runtime)
        self.cluster.placements[module.name] = self
        self.stuck: dict[int, str] = {}
        self._up: dict[int, Remote] = {}
        self.review()

    async def run(self, call: Call, slot: int) -> Outcome:
        if slot not in self._up and not self._hopeless():  # it went down since it was handed out
            self.module.slots.give(slot)
            return await self.module.run(call)
        outcome = await super().run(call, slot)
        if not isinstance(outcome, Lost):
            return outcome
        attempt = call.attempt if isinstance(call, _Again) else 1
        if attempt == _MOST_ATTEMPTS:
            return Interrupted(f"A node was lost each of the {attempt} times that this call ran.")
        job = await restore(call, outcome.extra.get("parcels", ()))
        if isinstance(job, AifuError):
            return job
        again = _Again(self.module, call.client, call.label, job)
        again.attempt, again.streams, again.onward = attempt + 1, call.streams, call.onward
        outcome = await self.module.run(again)
        call.stopped = again.stopped
        return outcome

    def start(self, call: Call, line: Line) -> None:
        assert call.slot is not None
        if remote := self._up.get(call.slot):
            remote.take(call, line)
        else:
            self.refuse(call, line, Unavailable(str(self._hopeless()), retry_after=5))

    def note_up(self, slot: int, life: int) -> Remote:
        self._up[slot] = remote = Remote(self, slot, life)
        self.note_stuck(slot, None)
        return remote

    def note_down(self, slot: int, remote: Remote) -> None:
        if self._up.get(slot) is remote:
            del self._up[slot]
            self.review()

    def note_stuck(self, slot: int, why: str | None) -> None:
        if why is None:
            self.stuck.pop(slot, None)
        else:
            if why not in self.stuck.values():
                log.error("A replica of module %s cannot start. %s", self.module.name, why)
            self.stuck[slot] = why
        self.review()

    def review(self) -> None:
        """Calls wait for a replica that is on its way. If none is, all seats open, and each call is refused at once."""
        down = frozenset(range(self.recipe.replicas)).difference(self._up)
        self.module.slots.close(frozenset() if self._hopeless() else down)

    def _hopeless(self) -> str | None:
        if self._up:
            return None
        return self.cluster.fault or (self.stuck[0] if len(self.stuck) == self.recipe.replicas else None)

    def trouble(self) -> str | None:
        if why := self._hopeless():
            return why
        if self.stuck:
            return f"{len(self.stuck)} of {self.recipe.replicas} replicas cannot start. {min(self.stuck.values())}"
        return None

    async def close(self) -> None:
        await self.cluster.close()
