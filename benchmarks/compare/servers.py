"""One server's processes: launching them, asking what they cost, and ending them."""

import os
import socket
import ssl
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from ..isolation import isolated
from . import Failure
from .wire import HOST, Connection, Reply
from .workload import CONNECTIONS

_START_SECONDS = 120


@dataclass(frozen=True)
class Recipe:
    command: Sequence[str | Path]
    """The port is added to it."""
    probe: bytes
    """The request that runs the workload on 64 bytes."""
    answer: bytes
    tls: ssl.SSLContext | None = None
    headers: Mapping[str, str] = field(default_factory=dict)
    """What signs a request in."""
    environment: Mapping[str, str] = field(default_factory=dict)
    requests: Mapping[str, Callable[[bytes], bytes]] = field(default_factory=dict)
    """For each real work that it serves, what makes the request from the input."""
    listeners: int = 1
    """How many of its processes must be listening before a load, since a connection stays where it began."""


class Server:
    def __init__(self, recipe: Recipe, port: int, process: psutil.Process, folder: Path) -> None:
        self.recipe, self.port, self.process, self.folder = recipe, port, process, folder
        self.first_answer_seconds = 0.0

    def connect(self) -> Connection:
        return Connection(self.port, self.recipe.tls)

    def ask(self, message: bytes) -> Reply:
        with self.connect() as connection:
            return connection.ask(message)

    def ask_all(self, messages: Sequence[bytes]) -> list[Reply]:
        """Over the usual number of connections. The replies are in the order of the messages."""
        waiting, replies = iter(list(enumerate(messages))), {}

        def work(_: int) -> None:
            with self.connect() as connection:
                for index, message in waiting:
                    replies[index] = connection.ask(message)

        with ThreadPoolExecutor(CONNECTIONS) as pool:
            list(pool.map(work, range(CONNECTIONS)))
        return [replies[index] for index in range(len(messages))]

    def processes(self) -> list[psutil.Process]:
        return [self.process, *self.process.children(recursive=True)]

    def listeners(self) -> int:
        return sum(each.status == "LISTEN" and each.laddr.port == self.port for each in psutil.net_connections())

    def cpu_seconds(self) -> float:
        times = (each.cpu_times() for each in self.processes())
        return float(sum(t.user + t.system + t.children_user + t.children_system for t in times))

    def memory_bytes(self) -> int:
        return int(sum(each.memory_full_info().pss for each in self.processes()))


@contextmanager
def launch(recipe: Recipe, folder: Path) -> Iterator[Server]:
    """Yields once it has given the right answer."""
    if not isolated():
        raise Failure("Servers start only in the loopback-only namespace that `python -m benchmarks.compare` makes.")
    with socket.create_server((HOST, 0)) as listener:
        port = listener.getsockname()[1]
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("AIFU_", "OTEL_"))}
    log = folder / "server.log"
    litter = tempfile.TemporaryDirectory()  # not in `folder`, whose path may be too long for a Unix socket
    began = time.perf_counter()
    with log.open("wb") as output:
        process = psutil.Popen(
            [*recipe.command, str(port)],
            cwd=folder,
            env={**inherited, "TMPDIR": litter.name, **recipe.environment},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    server = Server(recipe, port, process, folder)
    try:
        while not _answers(server):
            if process.poll() is not None or time.perf_counter() - began > _START_SECONDS:
                raise Failure("The server never gave the right answer.")
            time.sleep(0.005)
        server.first_answer_seconds = time.perf_counter() - began
        while server.listeners() < recipe.listeners and time.perf_counter() - began < _START_SECONDS:
            time.sleep(0.05)
        yield server
    except (Failure, OSError) as error:
        raise Failure(f"{error}\nThe end of its log:\n{log.read_text(errors='replace')[-2000:]}") from None
    finally:
        with suppress(psutil.NoSuchProcess):
            for each in server.processes():
                with suppress(psutil.NoSuchProcess):
                    each.kill()
        process.wait()
        litter.cleanup()


def _answers(server: Server) -> bool:
    try:
        reply = server.ask(server.recipe.probe)
    except ConnectionError:
        return False
    if reply.status >= 500:  # some listen before their workers are up
        return False
    if reply.ok() != server.recipe.answer:
        raise Failure(f"The answer is wrong: {reply.body[:300]!r}")
    return True
