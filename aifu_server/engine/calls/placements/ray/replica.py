"""Defines the Ray actor that hosts one replica of a module.

Calls run one at a time in the actor's own thread, and return their outcome. A second group of threads carries all the
rest: `listen` is a long poll for what the calls send meanwhile, and `reply` brings the server's replies.
"""

import importlib.util
import io
import logging
import pickle
import sys
import threading
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from tempfile import TemporaryDirectory
from typing import Any
from uuid import uuid4

import ray

from aifu_server.concurrency.forks import detach_forks
from aifu_server.engine.calls.arguments import STOP, Arguments
from aifu_server.engine.calls.invoker import Invoker
from aifu_server.engine.calls.placements.ray.messages import SHIPPED_STORE, Lost, ReplicaSpec, ValueRef
from aifu_server.engine.calls.placements.workers.protocol import Opcode
from aifu_server.engine.calls.placements.workers.serving import (
    WorkerHandle,
    done_content,
    isolating_contexts,
    stream_threads,
)
from aifu_server.engine.loading.store import LoadFailed
from aifu_server.logs import configure_logging, request_id
from aifu_server.model.errors import AifuError

_LARGE_BYTES = 100 * 1024
"""Below this, Ray itself keeps a value out of its store."""

Blob = list[pickle.PickleBuffer]
Blobs = Mapping[bytes, Any]
"""Ray's reference for each blob id, or None where the driver has none."""


class _ActorHandle(WorkerHandle):
    lost: Lost | None = None
    remote_outputs: frozenset[int] = frozenset()

    def fetch(self, rows: Sequence[Sequence[Any]], blobs: Blobs) -> list[list[Any]] | None:
        """Returns the rows with each `ValueRef` replaced by its value, or None if a blob is gone."""
        self.pause_timeout()
        fetched = {}
        for blob_id, reference in blobs.items():
            try:
                if reference is not None:
                    fetched[blob_id] = ray.get(reference)
            except ray.exceptions.RayError:
                continue
        self.resume_timeout()
        if missing := blobs.keys() - fetched.keys():
            self.lost = Lost("The node that held its input was lost.", blobs=missing)
            return None
        return [
            [pickle.loads(fetched[each.blob][each.index]) if isinstance(each, ValueRef) else each for each in row]
            for row in rows
        ]

    async def pull(self, port: int) -> Any:
        item = await super().pull(port)
        if not isinstance(item, _Delivery):
            return item
        rows = self.fetch([[item.ref]], item.blobs)
        return STOP if rows is None else rows[0][0]


class _Delivery:
    def __init__(self, ref: ValueRef, blobs: Blobs) -> None:
        self.ref = ref
        self.blobs = blobs


class _Lines(io.TextIOBase):
    """Queues what is logged and printed for the driver."""

    def __init__(self, outbox: SimpleQueue[Any]) -> None:
        self._outbox = outbox

    def write(self, text: str) -> int:
        self._outbox.put((text, frozenset(), None))
        return len(text)

    def fileno(self) -> int:
        return 2  # for a subprocess, whose output goes to Ray's own logs


class Replica:
    """Loads one module and runs its calls. The driver calls its public methods through Ray."""

    def __init__(self) -> None:
        self._run = uuid4().hex
        self._incarnation: int | None = None
        self._handles: dict[int, _ActorHandle] = {}
        self._newest = -1
        self._handles_lock = threading.Lock()
        self._outbox: SimpleQueue[tuple[Any, frozenset[int], threading.Event | None]] = SimpleQueue()
        """What `listen` is to return: a message or a log line, its remote outputs, and an event to set on arrival."""
        self._unconfirmed: list[threading.Event] = []
        self._threads = stream_threads()

    def locate(self) -> tuple[str, str]:
        """Returns the id of its node, and a token that changes when Ray restarts the actor."""
        return ray.get_runtime_context().get_node_id(), self._run

    def load(self, incarnation: int, spec: ReplicaSpec, *log_settings: str) -> tuple[str | None, list[str]]:
        """Loads the module. If that fails, returns the reason and the lines that were logged."""
        configure_logging(*log_settings)
        handler = logging.getLogger().handlers[0]
        assert isinstance(handler, logging.StreamHandler)
        sys.stdout = sys.stderr = _Lines(self._outbox)
        handler.setStream(sys.stderr)
        detach_forks()
        shipped = importlib.util.find_spec(SHIPPED_STORE)
        assert shipped is not None and shipped.submodule_search_locations is not None
        origin = replace(spec.origin, folder=Path(next(iter(shipped.submodule_search_locations))))
        try:
            self._invoker = Invoker(origin.load(), spec.settings)
            if why := self._invoker.warm_blocking():
                raise LoadFailed(why)
        except LoadFailed as error:
            return str(error), [self._outbox.get()[0] for _ in range(self._outbox.qsize())]
        self._incarnation = incarnation
        self._isolated = isolating_contexts()
        return None, []

    def call(self, incarnation: int, payload: bytes, blobs: Blobs | None = None) -> bytes | tuple[bytes, Blob]:
        self._check(incarnation)
        number, (fields, streams, request), remote_outputs = pickle.loads(payload)
        with self._handles_lock:
            self._newest = number
            handle = self._handles.setdefault(number, _ActorHandle(self._send, number))
        handle.remote_outputs = remote_outputs
        blob: Blob = []
        messages = []
        serve = partial(self._isolated, self._serve, number, Arguments(*fields), request, blobs)
        if streams:  # it may be suspended while another call has its slot
            self._threads.submit(lambda: self._send(Opcode.DONE, number, serve(), remote_outputs))
        else:
            messages = [self._pack((Opcode.DONE, number, serve()), remote_outputs, blob)]
        output = _output(messages, blob, [])
        return (output, blob) if remote_outputs else output

    def reply(self, incarnation: int, payload: bytes, blobs: Blobs) -> None:
        self._check(incarnation)
        opcode, number, content = pickle.loads(payload)
        with self._handles_lock:
            if number > self._newest:  # a cancellation that has overtaken its call
                self._handles.setdefault(number, _ActorHandle(self._send, number))
        if handle := self._handles.get(number):
            handle.on_message(opcode, _Delivery(content, blobs) if blobs else content)

    def listen(self, incarnation: int) -> tuple[bytes, Blob]:
        self._check(incarnation)
        while self._unconfirmed:  # this poll shows that the one before has arrived
            self._unconfirmed.pop().set()
        posts = [self._outbox.get()]
        posts += [self._outbox.get() for _ in range(self._outbox.qsize())]
        self._unconfirmed = [received for _, _, received in posts if received]
        blob: Blob = []
        messages = [self._pack(post, remote, blob) for post, remote, _ in posts if not isinstance(post, str)]
        lines = [post for post, _, _ in posts if isinstance(post, str)]
        return _output(messages, blob, lines), blob

    def _check(self, incarnation: int) -> None:
        """Refuses a request to an earlier incarnation. Ray hands a restarted actor those that it had not yet sent."""
        if incarnation != self._incarnation:
            raise LookupError("This was meant for an earlier incarnation of the replica.")

    def _send(self, opcode: int, number: int, content: Any, remote_outputs: frozenset[int] = frozenset()) -> None:
        # A load may hold the interpreter's lock from start to end, so the server must have paused the timeout.
        received = threading.Event() if opcode == Opcode.PAUSE_TIMEOUT else None
        if opcode == Opcode.EMIT:
            remote_outputs = self._handles[number].remote_outputs
        self._outbox.put(((opcode, number, content), remote_outputs, received))
        if received:
            received.wait()

    def _serve(self, number: int, arguments: Arguments, request: str | None, blobs: Blobs | None) -> Any:
        request_id.set(request)
        handle, batched = self._handles[number], self._invoker.spec.batched
        if blobs and (rows := handle.fetch(arguments.inputs if batched else [arguments.inputs], blobs)):
            arguments.inputs = rows if batched else rows[0]
        with TemporaryDirectory() if "file" in self._invoker.spec.heavy else nullcontext() as folder:
            if folder:
                deliveries = arguments.delivery if batched else [arguments.delivery]
                here = [each._replace(folder=Path(folder), remote=True) for each in deliveries]
                arguments.delivery = here if batched else here[0]
            outcome = handle.lost or self._invoker.invoke_blocking(arguments, handle)
        del self._handles[number]
        return done_content(handle.lost or outcome)

    def _pack(self, message: tuple[int, int, Any], remote_outputs: frozenset[int], blob: Blob) -> tuple[int, int, Any]:
        """Moves into the blob the large values that are to stay on the cluster."""
        opcode, number, content = message
        if not remote_outputs or isinstance(content, AifuError):
            return message

        def packed(row: Any) -> Any:
            if isinstance(row, AifuError):
                return row
            return [_move_if_large(value, blob) if port in remote_outputs else value for port, value in enumerate(row)]

        if opcode == Opcode.EMIT:
            return opcode, number, packed(content)
        outputs, state = content
        return opcode, number, (list(map(packed, outputs)) if self._invoker.spec.batched else packed(outputs), state)


def _output(messages: list[Any], blob: Blob, lines: list[str]) -> bytes:
    """Pickles the messages in two layers, so that the driver need not unpickle the values in them."""
    return pickle.dumps((pickle.dumps(messages, protocol=5), bool(blob), lines), protocol=5)


def _move_if_large(value: Any, blob: Blob) -> Any:
    data = pickle.dumps(value, protocol=5)
    if len(data) < _LARGE_BYTES:
        return value
    blob.append(pickle.PickleBuffer(data))  # out of band, so that a reader of one value does not copy the others
    return ValueRef(len(blob) - 1, len(data))
