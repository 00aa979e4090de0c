"""Implements `aifu serve --workers N`: starts that many servers on one port, and replaces one that dies."""

import asyncio
import logging
import os
import signal
import socket
import sys
from contextlib import suppress
from pathlib import Path

from aifu_server import scratch
from aifu_server.cli.stopping import Stopping, exit_within
from aifu_server.home import Home
from aifu_server.model.errors import Misconfigured
from aifu_server.service.election import prepare_for_workers
from aifu_server.settings import Settings
from aifu_server.web.cluster.workers import Worker
from aifu_server.web.server import Listening, cannot_listen

_VARIABLE = "AIFU_WORKER"
_STOP, _PRIMARY, _STANDBY = b"x", b"p", b"s"
_HEARTBEAT_SECONDS = 0.25
_LONGEST_PAUSE_SECONDS = 10

log = logging.getLogger("aifu.workers")


class Supervised:
    """Holds a worker's side of its connection to the supervisor."""

    def __init__(self, variable: str) -> None:
        number, descriptor, folder = variable.split(":", 2)
        self.worker = Worker(Path(folder), int(number))
        self._socket = socket.socket(fileno=int(descriptor))
        self._socket.set_inheritable(False)

    @classmethod
    def of_this_process(cls) -> "Supervised | None":
        variable = os.environ.pop(_VARIABLE, None)  # a server that a module starts is no worker
        return cls(variable) if variable else None

    def await_stop(self, stopping: Stopping) -> None:
        """Stops the worker when it is told to, and at once if the supervisor has died. It blocks."""
        with suppress(OSError):
            while self._socket.recv(1):
                if not stopping.stop_in_order():
                    break
        exit_within(0)

    async def report(self, listening: Listening, announcement: str) -> None:
        """Tells the supervisor what to announce, and then that this worker's loop runs and whether it is primary."""
        with suppress(ConnectionError):
            self._socket.sendall(os.fsencode(announcement) + b"\0")
            while True:
                with suppress(BlockingIOError):  # the supervisor is stalled, and will read the earlier ones
                    self._socket.send(_PRIMARY if listening.is_primary() else _STANDBY, socket.MSG_DONTWAIT)
                await asyncio.sleep(_HEARTBEAT_SECONDS)


class Supervisor:
    """Keeps the workers running. It loads no module and serves no request."""

    def __init__(self, home: Home, settings: Settings, count: int, stopping: Stopping) -> None:
        self._home = home
        self._settings = settings
        self._count = count
        self._stopping = stopping
        self._running: dict[asyncio.subprocess.Process, asyncio.StreamWriter] = {}
        self._serving = asyncio.Event()
        self._announcement = ""
        self._starting = set(range(count))

    async def run(self) -> int:
        """Returns the exit status, which is that of the first worker if it fails to start."""
        stopping = self._stopping
        stopping.loop = loop = asyncio.get_running_loop()
        signal.signal(signal.SIGHUP, lambda *_: loop.call_soon_threadsafe(self._pass_on_hang_up))
        await prepare_for_workers(self._home, self._settings)
        scratch.keep_files_in(None, 0)  # which removes the sockets that a killed server has left
        with self._reserve_port() as reserved:
            port, folder = reserved.getsockname()[1], scratch.new_folder()
            stop = asyncio.create_task(self._stop_when_asked())
            # The first starts alone, so that one process makes the certificates and reports wrong settings.
            first = asyncio.create_task(self._keep(0, port, folder))
            serving = asyncio.create_task(self._serving.wait())
            await asyncio.wait([first, serving], return_when=asyncio.FIRST_COMPLETED)
            stopping.serving = self._serving.is_set() and not stopping.asked.is_set()
            others = [self._keep(number, port, folder) for number in range(1, self._count if stopping.serving else 1)]
            status, *_ = await asyncio.gather(first, *others)
            stop.cancel()
            serving.cancel()
        self._announce()  # also after an early stop, since it may hold the first password
        return status

    def _announce(self) -> None:
        print(self._announcement, end="", flush=True)
        self._announcement = ""

    def _note_start(self, number: int) -> None:
        """Announces the server once each worker listens or has failed, so that the first clients spread over all."""
        self._starting.discard(number)
        if not self._starting:
            self._announce()

    def _reserve_port(self) -> socket.socket:
        """Returns a socket that holds the port for the workers, and takes no connection itself."""
        host, port = self._settings.server.host, self._settings.server.port
        try:
            family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
            # Without SO_REUSEPORT first, or the workers would join another server's on the same port.
            with socket.create_server(address, family=family) as probe:
                address = probe.getsockname()
            reserved = socket.socket(family, kind)
            for option in (socket.SO_REUSEADDR, socket.SO_REUSEPORT):
                reserved.setsockopt(socket.SOL_SOCKET, option, 1)
            reserved.bind(address)
        except OSError as error:
            raise cannot_listen(host, port, error) from None
        return reserved

    async def _keep(self, number: int, port: int, folder: Path) -> int:
        pause = 0.0
        while not self._stopping.asked.is_set():
            status, served = await self._run_once(number, port, folder)
            if self._stopping.asked.is_set():
                break
            if not self._serving.is_set():
                return status if status > 0 else 1
            pause = 0 if served else min(2 * pause or 0.5, _LONGEST_PAUSE_SECONDS)
            log.error("Worker %d has ended with status %d, and is replaced.", number, status)
            self._note_start(number)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.asked.wait(), pause)
        return 0

    async def _run_once(self, number: int, port: int, folder: Path) -> tuple[int, bool]:
        """Runs one worker. Returns its exit status, and whether it had begun to serve."""
        mine, its = socket.socketpair()
        with its:
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, *sys.orig_argv[1:], "--port", str(port)),
                env=os.environ | {_VARIABLE: f"{number}:{its.fileno()}:{folder}"},
                pass_fds=[its.fileno()],
            )
        reader, self._running[process] = await asyncio.open_connection(sock=mine)
        if self._stopping.asked.is_set():
            self._running[process].write(_STOP)
        served = asyncio.Event()
        watch = asyncio.create_task(self._watch(number, process, reader, served))
        try:
            return await process.wait(), served.is_set()
        finally:
            watch.cancel()
            self._running.pop(process).close()

    async def _watch(
        self, number: int, process: asyncio.subprocess.Process, reader: asyncio.StreamReader, served: asyncio.Event
    ) -> None:
        """Kills a primary that has been silent for the lease, since a file's lock outlasts a frozen process."""
        said, lease = b"", self._settings.state.lease_seconds
        try:
            announcement = os.fsdecode((await reader.readuntil(b"\0"))[:-1])
            if not self._serving.is_set():
                self._announcement = announcement
            served.set()
            self._serving.set()
            self._note_start(number)
            while said := await asyncio.wait_for(reader.read(1024), lease if said.endswith(_PRIMARY) else None):
                pass
        except TimeoutError:
            log.error("Worker %d holds the state and has been silent for [state] lease_seconds. It is killed.", number)
            with suppress(ProcessLookupError):
                process.kill()
        except (ConnectionError, EOFError):
            pass

    async def _stop_when_asked(self) -> None:
        await self._stopping.asked.wait()
        for connection in self._running.values():
            connection.write(_STOP)
        await self._stopping.hurry.wait()
        for connection in self._running.values():
            connection.close()

    def _pass_on_hang_up(self) -> None:
        for process in self._running:
            with suppress(ProcessLookupError):
                process.send_signal(signal.SIGHUP)


def supervise(home: Home, settings: Settings, count: int, stopping: Stopping) -> int:
    if count < 1:
        raise Misconfigured("--workers must be 1 or more.")
    return asyncio.run(Supervisor(home, settings, count, stopping).run())
