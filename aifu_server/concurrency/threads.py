"""Moves work between the event loop and threads, waking each side once for many items."""

import asyncio
import logging
import threading
from collections import deque
from collections.abc import Callable
from typing import Any

_IDLE_SECONDS = 10

log = logging.getLogger("aifu.engine")


class Mailbox:
    """Lets any thread have callbacks run on the loop, in order."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._posted: deque[tuple[Callable[..., object], tuple[Any, ...]]] = deque()
        self._scheduled = False

    def post(self, callback: Callable[..., object], *arguments: Any) -> None:
        self._posted.append((callback, arguments))
        if not self._scheduled:
            self._scheduled = True
            try:
                self._loop.call_soon_threadsafe(self._deliver)
            except RuntimeError:  # the loop has closed, and an abandoned call has only now returned
                self._posted.clear()

    def _deliver(self) -> None:
        self._scheduled = False
        for _ in range(len(self._posted)):
            callback, arguments = self._posted.popleft()
            try:
                callback(*arguments)
            except Exception:
                log.exception("A callback failed")


class Pool:
    """Runs functions in threads that it starts on demand, so that one that blocks never delays the others.

    It wakes one thread at a time. Before that thread runs a function, it wakes another if more are queued, which gets
    the GIL only once the first blocks. So quick functions share one thread, and slow ones spread over many. The pool
    has no size limit of its own: callers must bound what they submit.
    """

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._queue: deque[tuple[Callable[..., object], tuple[Any, ...]]] = deque()
        self._idle: list[threading.Lock] = []
        self._lock = threading.Lock()
        self._waking = False
        self._scheduled = False

    def submit(self, function: Callable[..., object], *arguments: Any) -> None:
        """Queues a function, which must not raise. Call this on the loop."""
        self._queue.append((function, arguments))
        if not self._scheduled:
            self._scheduled = True
            self._loop.call_soon(self._start)  # a thread that is woken now would take the GIL at each write

    def _start(self) -> None:
        self._scheduled = False
        self._wake()

    def _wake(self) -> None:
        with self._lock:
            if self._waking or not self._queue:
                return
            self._waking = True
            if self._idle:
                self._idle.pop().release()
                return
        try:
            threading.Thread(target=self._work, name="aifu-call", daemon=True).start()
        except RuntimeError:
            self._waking = False
            log.error("No more threads can be started, so calls wait for a running one to end")

    def _work(self) -> None:
        wakeup = threading.Lock()  # it is held while this thread sleeps, and released to wake it
        wakeup.acquire()
        queue = self._queue
        while True:
            self._waking = False
            self._drain()
            with self._lock:
                if queue and not self._waking:
                    continue
                self._idle.append(wakeup)
            if not wakeup.acquire(timeout=_IDLE_SECONDS):
                with self._lock:
                    if wakeup in self._idle:
                        self._idle.remove(wakeup)
                        return
                wakeup.acquire()

    def _drain(self) -> None:
        queue = self._queue
        while True:
            try:
                function, arguments = queue.popleft()
            except IndexError:
                return
            if queue and not self._waking:
                self._wake()
            function(*arguments)
