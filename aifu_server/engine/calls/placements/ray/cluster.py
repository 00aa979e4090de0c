"""The server's end of the driver, which all its Ray modules share."""

import asyncio
import importlib.util
import logging
import pickle
import re
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

from aifu_server.engine.calls.placements.ray.messages import Note
from aifu_server.engine.calls.placements.workers.supervisor import Child
from aifu_server.engine.calls.runtime import Runtime
from aifu_server.model.errors import Misconfigured

if TYPE_CHECKING:
    from aifu_server.engine.calls.placements.ray.placement import OnRay, Remote

_LONGEST_PAUSE_SECONDS = 30

log = logging.getLogger("aifu.ray")

_clusters: "WeakValueDictionary[Runtime, Cluster]" = WeakValueDictionary()


def cluster_of(runtime: Runtime) -> "Cluster":
    return _clusters.get(runtime) or _clusters.setdefault(runtime, Cluster(runtime))


class Cluster:
    def __init__(self, runtime: Runtime) -> None:
        self._address = address = runtime.settings.ray.address
        if address is not None and not re.fullmatch(r"[^\s/]+:\d{1,5}", address):
            raise Misconfigured(
                f"[ray] address must be the head's HOST:PORT, as `ray start --head` prints it, not {address!r}."
            )
        self.placements: dict[str, OnRay] = {}
        self.fault: str | None = None
        self._runtime = runtime
        self._lives: dict[int, Remote] = {}
        self._driver: Child | None = None
        self._pause = 1
        runtime.tasks.spawn(self._start(0))  # by then every module has joined

    def send(self, *message: Any) -> None:
        if self._driver is not None:
            self._driver.send(*message)

    def free(self, parcel: bytes) -> None:
        """From any thread."""
        self._runtime.mailbox.post(self.send, Note.FREE, parcel)

    async def close(self) -> None:
        if self._driver is not None:
            await self._driver.end(0)

    async def _start(self, pause: float) -> None:
        await asyncio.sleep(pause)
        if importlib.util.find_spec("ray") is None:
            self._report('Ray is not installed. Install aifu with its extra, `pip install ".[ray]"`, and restart.')
            return
        # The parcel of a failed call is never read, which Ray would report as an unhandled error.
        environment = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_IGNORE_UNHANDLED_ERRORS": "1"}
        if self._address is None:
            environment["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # on any system, this keeps Ray on loopback
        try:
            self._driver = Child(self._runtime, f"{__package__}.driver", self._hear, self._mourn, environment)
        except OSError as error:
            self._mourn(f"could not start: {error.strerror}")
        else:
            self.send(self._address, [placement.recipe for placement in self.placements.values()])

    def _hear(self, note: int, subject: Any, *parts: Any) -> None:
        if note == Note.CLUSTER:
            self._report(subject)
        elif note == Note.STUCK:
            self.placements[subject].note_stuck(*parts)
        elif note == Note.UP:
            self._pause = 1
            self._lives[parts[1]] = self.placements[subject].note_up(*parts)
        elif (remote := self._lives.get(subject)) is None:
            if note == Note.SAID and parts[1]:
                self.free(parts[1])
        elif note == Note.SAID:
            remote.hear_all(pickle.loads(parts[0]), parts[1])
        elif note == Note.DOWN:
            remote.fall_silent()
        else:
            self._lives.pop(subject).mourn(lost=parts[0])

    def forget(self, life: int) -> None:
        self._lives.pop(life, None)

    def _report(self, fault: str | None) -> None:
        if fault != self.fault:
            self.fault = fault
            if fault:
                log.error("%s cannot run. %s", ", ".join(self.placements), fault)
            else:
                log.info("Connected to Ray")
        for placement in self.placements.values():
            placement.review()

    def _mourn(self, how: str) -> None:
        lives, self._lives = self._lives, {}
        for remote in lives.values():
            remote.mourn(lost=True)
        for placement in self.placements.values():
            placement.stuck.clear()
        self._report(self.fault or f"The connection to Ray was lost: its driver {how}.")
        if not self._runtime.tasks.closing:
            self._runtime.tasks.spawn(self._start(self._pause))
            self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)
