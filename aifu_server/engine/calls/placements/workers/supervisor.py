"""Starts a child process of the server, talks to it over a socket, and ends it."""

import asyncio
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from aifu_server.engine.calls.placements.workers.protocol import Frames, frame
from aifu_server.engine.calls.runtime import Runtime

_GRACE_SECONDS = 0.5


class Child(asyncio.Protocol):
    """Stands for one child process, which runs a Python module as its program."""

    def __init__(
        self,
        runtime: Runtime,
        program: str,
        on_message: Callable[..., None],
        on_exit: Callable[[str], None],
        environment: Mapping[str, str] | None = None,
    ) -> None:
        """Starts the process, or raises `OSError`.

        `on_message` gets the parts of each message. `on_exit` gets a phrase that says how it died.
        """
        self.alive = True
        self._runtime = runtime
        self._on_message = on_message
        self._on_exit = on_exit
        self._frames = Frames()
        self._unsent: list[bytes | memoryview] = []
        self._transport: asyncio.WriteTransport | None = None
        ours, theirs = socket.socketpair()
        for end in (ours, theirs):  # fewer turns between the two processes for a large value
            end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 << 20)
        with theirs:
            # Its standard input closes however the server ends, which tells the child to end too.
            command = [sys.executable, "-P", "-m", program, str(theirs.fileno())]
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
                env={**os.environ, **(environment or {})},
            )
        self.send(runtime.settings.log.format, runtime.settings.log.level)
        runtime.tasks.spawn(runtime.loop.create_unix_connection(lambda: self, sock=ours))

    def send(self, *message: Any) -> None:
        """Queues a message. All that is queued in one iteration of the loop goes in one write."""
        if not self._unsent:
            self._runtime.loop.call_soon(self._flush)
        self._unsent += frame(message)

    def _flush(self) -> None:
        if self._transport is not None:
            unsent, self._unsent = self._unsent, []
            if unsent and not self._transport.is_closing():
                self._transport.writelines(unsent)

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        self._flush()

    def data_received(self, data: bytes) -> None:
        for message in self._frames.feed(data):
            if self.alive:
                self._on_message(*message)

    def connection_lost(self, error: Exception | None) -> None:
        if self.alive:
            self.alive = False
            self._runtime.tasks.spawn(self._reap())

    async def _reap(self) -> None:
        code = await self.end()
        names = {-each.value: each.name for each in signal.Signals}
        self._on_exit(f"was killed by {names[code]}" if code in names else f"exited with {code}")

    def kill(self) -> None:
        self.alive = False
        self._kill_group()
        self._runtime.tasks.spawn(self.end())

    async def end(self, grace: float = _GRACE_SECONDS) -> int:
        """Gives the process `grace` seconds to end by itself, then kills it. Returns its exit status."""
        self.alive = False
        loop, process = self._runtime.loop, self._process
        deadline = loop.time() + grace
        self._flush()
        if self._transport is not None:
            self._transport.close()
        try:
            while process.poll() is None and loop.time() < deadline:
                await asyncio.sleep(0.01)
        finally:
            self._kill_group()
        while (code := process.poll()) is None:
            await asyncio.sleep(0.01)
        return code

    def _kill_group(self) -> None:
        """Kills the process and all that it started. It acts only once, since the group's id may be reused."""
        stdin = self._process.stdin
        if stdin is not None and not stdin.closed:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
            stdin.close()
