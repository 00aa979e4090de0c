"""Connects a server to Ray.

It is a process of its own, because Ray ends a process that loses its cluster, and can take minutes to give up on one.
It owns every actor, and any local Ray, so Ray ends them all when it ends, however that comes about.
"""

import logging
import os
import shutil
import socket
import tempfile
import threading
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import ray

import aifu_server
from aifu_server.engine.calls.placements.ray.messages import SHIPPED_STORE, Message, ReplicaSpec
from aifu_server.engine.calls.placements.ray.supervisor import ActorSupervisor, DriverState
from aifu_server.engine.calls.placements.workers.runtime import ignore_signals, serve_parent

_CONNECT_SECONDS = 60
_SILENT_SECONDS = 10
_UNREACHABLE = "The Ray cluster cannot be reached. Start it, or correct [ray] address."

log = logging.getLogger("aifu.ray")


class Driver(DriverState):
    """Connects to Ray, starts a supervisor for each replica, and passes the server's messages to the actors."""

    _answered = 0.0

    def run(self, address: str | None, specs: Sequence[ReplicaSpec]) -> NoReturn:
        while address and not _listens(address):
            self.send(Message.CLUSTER, _UNREACHABLE)
            time.sleep(1)
        late = threading.Timer(_CONNECT_SECONDS, self.send, (Message.CLUSTER, _UNREACHABLE))
        late.start()
        try:
            _connect(address, specs[0].origin.folder)
            self._count_cpus()
        except ray.exceptions.AuthenticationError:
            self._give_up("The Ray cluster wants its token. Give the server RAY_AUTH_TOKEN, or ~/.ray/auth_token.")
        except Exception as error:
            log.error("Ray cannot be used: %s", error)
            self._give_up(f"Ray cannot be used ({type(error).__name__}); the server's log has the details.")
        late.cancel()
        self.send(Message.CLUSTER, None)
        supervisors = [ActorSupervisor(self, spec, slot).run for spec in specs for slot in range(spec.replicas)]
        for work in (self._poll, self._watch, *supervisors):
            threading.Thread(target=work, daemon=True).start()
        while True:
            self._on_message(*self._parent.receive())

    def _on_message(self, kind: int, subject: Any, *parts: Any) -> None:
        if kind == Message.FREE:
            self.blobs.pop(subject, None)
        elif (incarnation := self.incarnations.get(subject)) is None:
            return  # the server is about to learn of its end
        elif kind == Message.CALL:
            payload, blob_ids, makes_blob = parts
            incarnation.call(payload, self._references(blob_ids), makes_blob)
        elif kind == Message.REPLY:
            payload, blob_ids = parts
            incarnation.reply(payload, self._references(blob_ids))
        else:
            incarnation.kill()

    def _references(self, blob_ids: Iterable[bytes]) -> dict[bytes, Any]:
        return {each: self.blobs.get(each) for each in blob_ids}

    def _count_cpus(self) -> None:
        self.cpus = sum(node["Resources"].get("CPU", 0) for node in ray.nodes() if node["Alive"])
        self._answered = time.monotonic()

    def _poll(self) -> None:
        while True:
            time.sleep(1)
            try:
                self._count_cpus()
            except Exception as error:
                log.debug("Ray did not list its nodes: %s", error)

    def _watch(self) -> None:
        """Ends the driver when the head has been silent for too long. Ray's own calls would wait a minute for it."""
        silent = 0
        while silent < _SILENT_SECONDS:  # counted in iterations, so that a machine that was suspended is not misjudged
            before = self._answered
            time.sleep(1)
            silent = silent + 1 if self._answered == before else 0
        self._give_up(_UNREACHABLE)

    def _give_up(self, why: str) -> NoReturn:
        self.send(Message.CLUSTER, why)
        os._exit(1)


def _listens(address: str) -> bool:
    host, _, port = address.rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=3).close()
    except OSError:
        return False
    return True


def _not_code(folder: str, names: list[str]) -> list[str]:
    """Returns what is no Python file or package. A served file may stand beside the home's keys and data."""
    return [name for name in names if not (name.endswith(".py") or Path(folder, name, "__init__.py").exists())]


def _connect(address: str | None, store: Path) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Ray prints its own remarks on each restart, which its logs keep too
    with tempfile.TemporaryDirectory() as folder:
        shipped = Path(folder, SHIPPED_STORE)
        if store.is_dir():
            shutil.copytree(store, shipped, ignore=shutil.ignore_patterns(".*") if store.name == "store" else _not_code)
        shipped.mkdir(exist_ok=True)
        (shipped / "__init__.py").touch()
        ray.init(
            address or "local",
            runtime_env={"py_modules": [str(shipped), *aifu_server.__path__], "excludes": ["__pycache__"]},
            log_to_driver=False,  # the replicas send their log themselves, in the server's format
            logging_level=logging.ERROR,
            include_dashboard=False,
        )
    ignore_signals()  # Ray has set its own handler


if __name__ == "__main__":
    serve_parent(lambda parent, *message: Driver(parent).run(*message))
