"""Runs inside a child process of the server: it connects to the server, and ends when the server does."""

import fcntl
import logging
import os
import select
import signal
import socket
import sys
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

from aifu_server.concurrency.forks import detach_forks
from aifu_server.engine.calls.placements.workers.protocol import Frames, frame
from aifu_server.logs import configure_logging


class Parent:
    """Exchanges messages with the server. `send` and `receive` raise `ConnectionError` once it has hung up."""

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
        pieces = frame(message)
        with self._sending:
            for piece in pieces:
                self._socket.sendall(piece)

    def receive(self) -> tuple[Any, ...]:
        with self._receiving:
            while not self._messages:
                self._read(0)
            return self._messages.popleft()

    def peek(self) -> list[tuple[Any, ...]]:
        """Returns the unread messages without taking them or waiting, or none if another thread is receiving."""
        if not self._receiving.acquire(blocking=False):
            return []
        try:
            with suppress(BlockingIOError, ConnectionError):
                self._read(socket.MSG_DONTWAIT)
            return list(self._messages)
        finally:
            self._receiving.release()

    def _read(self, flags: int) -> None:
        if space := self._frames.space:
            count = self._socket.recv_into(space, 0, flags or socket.MSG_WAITALL)
            self._messages += self._frames.filled(count)
        else:
            count = len(data := self._socket.recv(1 << 16, flags))
            self._messages += self._frames.feed(data)
        if not count:
            raise ConnectionResetError


def serve_parent(program: Callable[..., None]) -> NoReturn:
    """Runs `program(parent, *its first message)`, in a process that cannot outlive the server."""
    _die_with_the_server()
    ignore_signals()
    detach_forks()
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
    """Ignores signals that are sent to all of a service's processes, so that the server can finish calls first."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: None)


def _die_with_the_server() -> None:
    """Arranges that this process's group, with all that it has started, is killed when the server ends."""
    server, group, server_pipe = os.getppid(), os.getpid(), os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    if sys.platform == "linux":  # the kernel does it, even while a module holds the interpreter's lock
        fcntl.fcntl(server_pipe, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(server_pipe, fcntl.F_SETOWN, -group)
        fcntl.fcntl(server_pipe, fcntl.F_SETFL, os.O_ASYNC)

    def watch() -> None:
        # A fork of the server may keep the pipe open, so the parent's id is checked too.
        while os.getppid() == server and not select.select([server_pipe], [], [], 1)[0]:
            pass
        os.killpg(group, signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()
