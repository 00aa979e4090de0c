"""A real PostgreSQL server on loopback, and a relay that can cut a client off from it."""

import asyncio
import os
import shutil
import socket
import subprocess
import tempfile
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

SECRET = "a made-up secret, for these tests alone"


def free_port(port=0):
    """Returns a port that for a minute only a program that names it can get."""
    with socket.create_server(("127.0.0.1", port)) as probe, socket.create_connection(probe.getsockname()):
        probe.accept()[0].close()  # the end that closes first stays in TIME_WAIT
        return probe.getsockname()[1]


def programs():
    found = shutil.which("pg_ctl") or max(Path("/usr/lib/postgresql").glob("*/bin/pg_ctl"), default=None)
    return found and Path(found).resolve().parent


class Postgres:
    """PostgreSQL refuses to run as root, so then it runs as `postgres`."""

    def __init__(self):
        self.user = "postgres" if os.geteuid() == 0 else None
        self.folder, self.port = tempfile.mkdtemp(prefix="aifu-postgres-"), free_port()
        if self.user:
            shutil.chown(self.folder, self.user)
        self._run("initdb", "-D", self.folder, "-U", "aifu", "-A", "trust", "-E", "UTF8", "--no-sync")

    def __enter__(self):
        return self.start()

    def __exit__(self, *error):
        with suppress(subprocess.CalledProcessError):
            self.crash()
        shutil.rmtree(self.folder)

    def _run(self, program, *words):
        command = [programs() / program, *words]
        return subprocess.run(command, user=self.user, cwd="/", check=True, capture_output=True, text=True).stdout

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k {self.folder} -c max_connections=300"
        self._run("pg_ctl", "-D", self.folder, "-o", options, "-l", f"{self.folder}/log", "-w", "start")
        return self

    def crash(self):
        self._run("pg_ctl", "-D", self.folder, "-m", "immediate", "stop")

    def new_database(self):
        """Returns its URL."""
        name = f"test_{uuid.uuid4().hex}"
        sql(f"postgresql://aifu@127.0.0.1:{self.port}/postgres", f"CREATE DATABASE {name}")
        return f"postgresql://aifu@127.0.0.1:{self.port}/{name}"


def sql(url, query, script=False):
    """Returns the query's rows. It works inside a running loop too."""
    import asyncpg

    async def run():
        connection = await asyncpg.connect(url, statement_cache_size=0)  # the user `aifu` finds the schema `aifu`
        try:
            return await connection.execute(query) if script else list(map(tuple, await connection.fetch(query)))
        finally:
            await connection.close()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(asyncio.run, run()).result()


def shared_state(url, lease=15, secret=SECRET):
    """Returns the variables that put a server's state into that database."""
    return {"AIFU_STATE__URL": url, "AIFU_STATE__SECRET": secret, "AIFU_STATE__LEASE_SECONDS": str(lease)}


class Relay:
    """Passes connections on to a port, until it is cut. Then it swallows all bytes, as a broken network does."""

    def __init__(self, port):
        self.cut = threading.Event()
        self.cut_after = None
        """A function of what a client sends. Once it is true, those bytes still arrive, and no answer does."""
        self._target, self._sockets = port, []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def mend(self):
        """Ends the connections that were cut, and passes new ones on again."""
        self.cut_after, sockets, self._sockets = None, self._sockets, []
        for each in sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()
        self.cut.clear()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.mend()

    def _accept(self):
        with suppress(OSError):
            while True:
                near = self._listener.accept()[0]
                try:
                    far = socket.create_connection(("127.0.0.1", self._target))
                except OSError:
                    near.close()
                    continue
                self._sockets += [near, far]
                for ends in ((near, far, True), (far, near, False)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pass, args=ends, daemon=True).start()

    def _pass(self, source, target, from_client):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                if not self.cut.is_set():
                    if from_client and (is_last := self.cut_after) and is_last(data):
                        self.cut.set()
                    target.sendall(data)
        if not self.cut.is_set():
            with suppress(OSError):
                target.shutdown(socket.SHUT_RDWR)
