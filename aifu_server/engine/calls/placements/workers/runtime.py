"""The server, as a program that it started sees it."""

import fcntl
import logging
import os
import pickle
import select
import signal
import socket
import sys
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

from aifu_server.engine.calls.placements.workers.protocol import Frames, frame
from aifu_server.logs import configure_logging


class Parent:
    """`send` and `receive` raise `ConnectionError` once the server has hung up."""

    def __init__(self, descriptor: int) -> None:
        self._socket = socket.socket(fileno=descriptor)
        self._socket.set_inheritable(False)
        # A child of the module must not keep the socket open, or the server would miss this worker's death.
        os.register_at_fork(after_in_child=self._socket.close)
        self._frames = Frames()
        self._sending = threading.Lock()
        self._receiving = threading.Lock()
        self._messages: deque[tuple[Any, ...]] = deque()
        self.logging = self.receive()
        """The log's format and level."""

    def send(self, *message: Any) -> None:
        data = frame(message)
        with self._sending:
            self._socket.sendall(data)

    def receive(self) -> tuple[Any, ...]:
        with self._receiving:
            while not self._messages:
                self._read(0)
            return self._messages.popleft()

    def peek(self) -> list[tuple[Any, ...]]:
        """What has arrived, unless another thread is receiving. It takes nothing and never waits."""
        if not self._receiving.acquire(blocking=False):
            return []
        try:
            with suppress(BlockingIOError, ConnectionError):
                self._read(socket.MSG_DONTWAIT)
            return list(self._messages)
        finally:
            self._receiving.release()

    def _read(self, flags: int) -> None:
        data = self._socket.recv(1 << 16, flags)
        if not data:
            raise ConnectionResetError
        self._messages.extend(map(pickle.loads, self._frames.feed(data)))


def serve_parent(program: Callable[..., None]) -> NoReturn:
    """Runs `program(parent, *its first message)`, in a process that cannot outlive the server."""
    _die_with_the_server()
    ignore_signals()
    os.register_at_fork(after_in_child=lambda: signal.signal(signal.SIGTERM, signal.SIG_DFL))
    try:
        parent = Parent(int(sys.argv[1]))
        configure_logging(*parent.logging)
        program(parent, *parent.receive())
    except ConnectionError:
        pass
    except Exception:
        logging.getLogger("aifu.workers").exception("A worker process failed")
        sys.exit(1)
    sys.exit(0)


def ignore_signals() -> None:
    """A signal to all of a service's processes is the server's to act on: it gives running calls a moment first."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)


def _die_with_the_server() -> None:
    """Kills the process group that this program leads, so that all that it has started goes too."""
    server, group, lifeline = os.getppid(), os.getpid(), os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    if sys.platform == "linux":  # the kernel does it, even while a module holds the interpreter's lock
        fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, -group)
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)

    def watch() -> None:
        # A fork of the server may keep the lifeline open.
        while os.getppid() == server and not select.select([lifeline], [], [], 1)[0]:
            pass
        os.killpg(group, signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()
