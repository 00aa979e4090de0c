"""Holds the server's side of its connection to the Ray driver."""

import asyncio
import importlib.util
import logging
import pickle
import re
from typing import Any, Protocol
from weakref import WeakValueDictionary

from aifu_server.engine.calls.placements.ray.messages import Message, ReplicaSpec
from aifu_server.engine.calls.placements.workers.supervisor import Child
from aifu_server.engine.calls.runtime import Runtime
from aifu_server.model.errors import Misconfigured

_LONGEST_BACKOFF_SECONDS = 30

log = logging.getLogger("aifu.ray")

_clusters: "WeakValueDictionary[Runtime, Cluster]" = WeakValueDictionary()


class _Worker(Protocol):
    def on_output(self, messages: list[tuple[int, int, Any]], blob_id: bytes | None) -> None: ...

    def on_unreachable(self) -> None: ...

    def on_exit(self, lost: bool) -> None: ...


class _Placement(Protocol):
    spec: ReplicaSpec
    start_errors: dict[int, str]

    def on_up(self, slot: int, incarnation: int) -> _Worker: ...

    def on_start_error(self, slot: int, why: str | None) -> None: ...

    def update_slots(self) -> None: ...


def cluster_of(runtime: Runtime) -> "Cluster":
    return _clusters.get(runtime) or _clusters.setdefault(runtime, Cluster(runtime))


class Cluster:
    """Starts and restarts the driver, and passes its messages to the placements of all Ray modules."""

    def __init__(self, runtime: Runtime) -> None:
        self._address = address = runtime.settings.ray.address
        if address is not None and not re.fullmatch(r"[^\s/]+:\d{1,5}", address):
            raise Misconfigured(
                f"[ray] address must be the head's HOST:PORT, as `ray start --head` prints it, not {address!r}."
            )
        self.placements: dict[str, _Placement] = {}
        self.error: str | None = None
        self._runtime = runtime
        self._workers: dict[int, _Worker] = {}
        self._driver: Child | None = None
        self._backoff = 1
        runtime.tasks.spawn(self._start(0))  # the task runs once every module has joined `placements`

    def send(self, *message: Any) -> None:
        if self._driver is not None:
            self._driver.send(*message)

    def free(self, blob_id: bytes) -> None:
        """Lets Ray delete a blob. Any thread may call this."""
        self._runtime.mailbox.post(self.send, Message.FREE, blob_id)

    async def close(self) -> None:
        if self._driver is not None:
            await self._driver.end(0)

    async def _start(self, backoff: float) -> None:
        await asyncio.sleep(backoff)
        if importlib.util.find_spec("ray") is None:
            self._report('Ray is not installed. Install aifu with its extra, `pip install ".[ray]"`, and restart.')
            return
        # The blob of a failed call is never read, which Ray would report as an unhandled error.
        environment = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_IGNORE_UNHANDLED_ERRORS": "1"}
        if self._address is None:
            environment["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # on any system, this keeps Ray on loopback
        try:
            self._driver = Child(self._runtime, f"{__package__}.driver", self._on_message, self._on_exit, environment)
        except OSError as error:
            self._on_exit(f"could not start: {error.strerror}")
        else:
            self.send(self._address, [placement.spec for placement in self.placements.values()])

    def _on_message(self, kind: int, subject: Any, *parts: Any) -> None:
        if kind == Message.CLUSTER:
            self._report(subject)
        elif kind == Message.CANNOT_START:
            self.placements[subject].on_start_error(*parts)
        elif kind == Message.UP:
            slot, incarnation = parts
            self._backoff = 1
            self._workers[incarnation] = self.placements[subject].on_up(slot, incarnation)
        elif kind == Message.OUTPUT:
            messages, blob_id = parts
            if worker := self._workers.get(subject):
                worker.on_output(pickle.loads(messages), blob_id)
            elif blob_id:
                self.free(blob_id)
        elif subject not in self._workers:
            return
        elif kind == Message.DOWN:
            self._workers[subject].on_unreachable()
        else:
            self._workers.pop(subject).on_exit(*parts)

    def forget(self, incarnation: int) -> None:
        self._workers.pop(incarnation, None)

    def _report(self, error: str | None) -> None:
        if error != self.error:
            self.error = error
            if error:
                log.error("%s cannot run. %s", ", ".join(self.placements), error)
            else:
                log.info("Connected to Ray")
        for placement in self.placements.values():
            placement.update_slots()

    def _on_exit(self, how: str) -> None:
        workers, self._workers = self._workers, {}
        for worker in workers.values():
            worker.on_exit(lost=True)
        for placement in self.placements.values():
            placement.start_errors.clear()
        self._report(self.error or f"The connection to Ray was lost: its driver {how}.")
        if not self._runtime.tasks.closing:
            self._runtime.tasks.spawn(self._start(self._backoff))
            self._backoff = min(2 * self._backoff, _LONGEST_BACKOFF_SECONDS)
