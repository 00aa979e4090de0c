"""A program that the server starts, talks to over a socket, and outlives."""

import asyncio
import os
import pickle
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from aifu_server.engine.calls.placements.workers.protocol import Frames, frame
from aifu_server.engine.calls.runtime import Runtime

_PARTING_SECONDS = 0.5


class Child(asyncio.Protocol):
    def __init__(
        self,
        runtime: Runtime,
        program: str,
        hear: Callable[..., None],
        mourn: Callable[[str], None],
        environment: Mapping[str, str] | None = None,
    ) -> None:
        """`hear` gets the parts of each message. If the program ends unasked, `mourn` is told how. Raises `OSError`."""
        self.alive = True
        self._runtime = runtime
        self._hear = hear
        self._mourn = mourn
        self._frames = Frames()
        self._unsent: list[bytes] = []
        self._transport: asyncio.WriteTransport | None = None
        ours, theirs = socket.socketpair()
        with theirs:
            # Its standard input is a lifeline: it closes however the server ends.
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
        """All that is sent in one turn of the loop goes in one write."""
        if not self._unsent:
            self._runtime.loop.call_soon(self._flush)
        self._unsent.append(frame(message))

    def _flush(self) -> None:
        if self._transport is not None:
            unsent, self._unsent = self._unsent, []
            if unsent and not self._transport.is_closing():
                self._transport.writelines(unsent)

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        self._flush()

    def data_received(self, data: bytes) -> None:
        for payload in self._frames.feed(data):
            if self.alive:
                self._hear(*pickle.loads(payload))

    def connection_lost(self, error: Exception | None) -> None:
        if self.alive:
            self.alive = False
            self._runtime.tasks.spawn(self._inquest())

    async def _inquest(self) -> None:
        code = await self.end()
        names = {-each.value: each.name for each in signal.Signals}
        self._mourn(f"was killed by {names[code]}" if code in names else f"exited with {code}")

    def kill(self) -> None:
        self.alive = False
        self._kill_group()
        self._runtime.tasks.spawn(self.end())

    async def end(self, patience: float = _PARTING_SECONDS) -> int:
        """Lets it end by itself for that long, then kills it. Returns its exit status."""
        self.alive = False
        loop, process = self._runtime.loop, self._process
        deadline = loop.time() + patience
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
        """The programs that it started go with it. Only once, because the group's number may be used again."""
        lifeline = self._process.stdin
        if lifeline is not None and not lifeline.closed:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
            lifeline.close()
