"""The Ray actor that hosts one replica of a module.

Calls run one at a time in the actor's own thread, and return their outcome. A second group of threads carries all the
rest: `listen` is a long poll for what the calls say meanwhile, and `tell` brings the answers.
"""

import importlib.util
import logging
import pickle
import threading
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any
from uuid import uuid4

import ray

from aifu_server.engine.calls.invoker import Invoker, Job, Order
from aifu_server.engine.calls.placements.process.main import RemoteLink, isolating_contexts, stream_threads
from aifu_server.engine.calls.placements.ray.messages import SHIPPED_STORE, Kept, Lost, Recipe
from aifu_server.engine.calls.placements.workers.protocol import Word
from aifu_server.engine.loading.store import Unfit
from aifu_server.logs import configure_logging, request_id
from aifu_server.model.errors import AifuError

_LARGE_BYTES = 100 * 1024
"""Below this, Ray itself keeps a value out of its store."""

Parcel = list[pickle.PickleBuffer]
Parcels = Mapping[bytes, Any]
"""Ray's reference for each id; None where the driver has none."""


class _Link(RemoteLink):
    lost: Lost | None = None
    onward: frozenset[int] = frozenset()

    def fetch(self, rows: Sequence[Sequence[Any]], parcels: Parcels) -> list[list[Any]] | None:
        """Puts each value in the place of its `Kept`. None if a parcel is gone."""
        self.note_loading(True)
        fetched = {}
        for key, reference in parcels.items():
            try:
                if reference is not None:
                    fetched[key] = ray.get(reference)
            except ray.exceptions.RayError:
                continue
        self.note_loading(False)
        if missing := parcels.keys() - fetched.keys():
            self.lost = Lost("The node that held its input was lost.", parcels=missing)
            return None
        return [
            [pickle.loads(fetched[each.parcel][each.index]) if isinstance(each, Kept) else each for each in row]
            for row in rows
        ]

    async def pull(self, port: int) -> Any:
        item = await super().pull(port)
        if not isinstance(item, _Delivery):
            return item
        rows = self.fetch([[item.kept]], item.parcels)
        return Order.STOP if rows is None else rows[0][0]


class _Delivery:
    def __init__(self, kept: Kept, parcels: Parcels) -> None:
        self.kept = kept
        self.parcels = parcels


class Replica:
    def __init__(self) -> None:
        self._run = uuid4().hex
        self._life: int | None = None
        self._links: dict[int, _Link] = {}
        self._newest = -1
        self._enrolling = threading.Lock()
        self._outbox: SimpleQueue[tuple[Any, frozenset[int], threading.Event | None]] = SimpleQueue()
        self._unconfirmed: list[threading.Event] = []
        self._threads = stream_threads()

    def locate(self) -> tuple[str, str]:
        """Its node, and a word that changes when Ray restarts it."""
        return ray.get_runtime_context().get_node_id(), self._run

    def load(self, life: int, recipe: Recipe, log_format: str, log_level: str) -> tuple[str | None, list[str]]:
        """Why it cannot serve, if it cannot; and what it has logged."""
        configure_logging(log_format, log_level)
        handler = logging.getLogger().handlers[0]
        assert isinstance(handler, logging.StreamHandler)
        handler.setStream(self)
        shipped = importlib.util.find_spec(SHIPPED_STORE)
        assert shipped is not None and shipped.submodule_search_locations is not None
        origin = replace(recipe.origin, folder=Path(next(iter(shipped.submodule_search_locations))))
        try:
            self._invoker = Invoker(origin.load(), recipe.settings)
        except Unfit as error:
            return str(error), [self._outbox.get()[0] for _ in range(self._outbox.qsize())]
        self._life = life
        self._isolated = isolating_contexts()
        return None, []

    def write(self, line: str) -> None:
        """As the log's stream."""
        self._outbox.put((line, frozenset(), None))

    def call(self, life: int, payload: bytes, parcels: Parcels | None = None) -> bytes | tuple[bytes, Parcel]:
        self._check(life)
        number, (job, streams, request), onward = pickle.loads(payload)
        with self._enrolling:
            self._newest = number
            link = self._links.setdefault(number, _Link(self._say, number))
        link.onward = onward
        parcel: Parcel = []
        messages = []
        serve = partial(self._isolated, self._serve, number, job, request, parcels)
        if streams:  # it may be suspended while another call has its seat
            self._threads.submit(lambda: self._say(Word.DONE, number, serve(), onward))
        else:
            messages = [self._pack((Word.DONE, number, serve()), onward, parcel)]
        reply = _reply(messages, parcel, [])
        return (reply, parcel) if onward else reply

    def tell(self, life: int, payload: bytes, parcels: Parcels) -> None:
        self._check(life)
        word, number, content = pickle.loads(payload)
        with self._enrolling:
            if number > self._newest:  # a cancellation that has overtaken its call
                self._links.setdefault(number, _Link(self._say, number))
        if link := self._links.get(number):
            link.hear(word, _Delivery(content, parcels) if parcels else content)

    def listen(self, life: int) -> tuple[bytes, Parcel]:
        self._check(life)
        while self._unconfirmed:  # this poll shows that the one before has arrived
            self._unconfirmed.pop().set()
        posts = [self._outbox.get()]
        posts += [self._outbox.get() for _ in range(self._outbox.qsize())]
        self._unconfirmed = [heard for _, _, heard in posts if heard]
        parcel: Parcel = []
        messages = [self._pack(post, onward, parcel) for post, onward, _ in posts if not isinstance(post, str)]
        lines = [post for post, _, _ in posts if isinstance(post, str)]
        return _reply(messages, parcel, lines), parcel

    def _check(self, life: int) -> None:
        """Ray hands a restarted actor whatever it had not yet sent to the one before."""
        if life != self._life:
            raise LookupError("This was meant for an earlier life of the replica.")

    def _say(self, word: int, number: int, content: Any, onward: frozenset[int] = frozenset()) -> None:
        # A load may hold the interpreter's lock from start to end, so the clock must have stopped before it begins.
        heard = threading.Event() if word == Word.LOADING and content else None
        self._outbox.put(((word, number, content), self._links[number].onward if word == Word.EMIT else onward, heard))
        if heard:
            heard.wait()

    def _serve(self, number: int, job: Job, request: str | None, parcels: Parcels | None) -> Any:
        request_id.set(request)
        link, batched = self._links[number], self._invoker.spec.batched
        values = job[0]
        if values is not None and parcels and (rows := link.fetch(values if batched else [values], parcels)):
            job = (rows if batched else rows[0], job[1], job[2])
        outcome = link.lost or self._invoker.serve_blocking(job, link)
        del self._links[number]
        return link.lost or outcome

    def _pack(self, message: tuple[int, int, Any], onward: frozenset[int], parcel: Parcel) -> tuple[int, int, Any]:
        """Moves into the parcel the large values that are to stay on the cluster."""
        word, number, content = message
        if not onward or isinstance(content, AifuError):
            return message

        def packed(row: Any) -> Any:
            if isinstance(row, AifuError):
                return row
            return [_keep(value, parcel) if port in onward else value for port, value in enumerate(row)]

        if word == Word.EMIT:
            return word, number, packed(content)
        outputs, state = content
        return word, number, (list(map(packed, outputs)) if self._invoker.spec.batched else packed(outputs), state)


def _reply(messages: list[Any], parcel: Parcel, lines: list[str]) -> bytes:
    """Bytes, which Ray passes on as they are. The driver opens only the outer layer."""
    return pickle.dumps((pickle.dumps(messages, protocol=5), bool(parcel), lines), protocol=5)


def _keep(value: Any, parcel: Parcel) -> Any:
    data = pickle.dumps(value, protocol=5)
    if len(data) < _LARGE_BYTES:
        return value
    parcel.append(pickle.PickleBuffer(data))  # out of band, so that a reader of one value does not copy the others
    return Kept(len(parcel) - 1, len(data))
