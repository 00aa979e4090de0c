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
    """Runs callbacks on the loop, in order, from any thread."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._posted: deque[tuple[Callable[..., object], tuple[Any, ...]]] = deque()
        self._due = False

    def post(self, callback: Callable[..., object], *arguments: Any) -> None:
        self._posted.append((callback, arguments))
        if not self._due:
            self._due = True
            try:
                self._loop.call_soon_threadsafe(self._deliver)
            except RuntimeError:  # the loop has closed, and an abandoned call has only now returned
                self._posted.clear()

    def _deliver(self) -> None:
        self._due = False
        for _ in range(len(self._posted)):
            callback, arguments = self._posted.popleft()
            try:
                callback(*arguments)
            except Exception:
                log.exception("A callback failed")


class Pool:
    """Threads made on demand, so that blocked calls never delay others. The modules' seats bound their number.

    One thread is woken at a time. Before it starts on a job it wakes the next if more are waiting; that one gets the
    interpreter only once the first blocks. Quick jobs thus share one wake-up, and slow ones spread out.
    """

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._jobs: deque[tuple[Callable[..., object], tuple[Any, ...]]] = deque()
        self._idle: list[threading.Lock] = []
        self._lock = threading.Lock()
        self._waking = False
        self._due = False

    def submit(self, job: Callable[..., object], *arguments: Any) -> None:
        """Call this on the loop. The job must not raise."""
        self._jobs.append((job, arguments))
        if not self._due:
            self._due = True
            self._loop.call_soon(self._start)

    def _start(self) -> None:
        self._due = False
        self._wake()

    def _wake(self) -> None:
        with self._lock:
            if self._waking or not self._jobs:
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
        bell = threading.Lock()
        bell.acquire()
        jobs = self._jobs
        while True:
            self._waking = False
            self._drain()
            with self._lock:
                if jobs and not self._waking:
                    continue
                self._idle.append(bell)
            if not bell.acquire(timeout=_IDLE_SECONDS):
                with self._lock:
                    if bell in self._idle:
                        self._idle.remove(bell)
                        return
                bell.acquire()

    def _drain(self) -> None:
        jobs = self._jobs
        while True:
            try:
                job, arguments = jobs.popleft()
            except IndexError:
                return
            if jobs and not self._waking:
                self._wake()
            job(*arguments)
