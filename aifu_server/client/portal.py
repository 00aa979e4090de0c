"""Lets blocking code wait for coroutines, from any thread, and also inside a running event loop."""

import asyncio
import os
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import wait
from typing import Any, TypeVar

T = TypeVar("T")

_CLEANUP_SECONDS = 0.5


class Portal:
    """Runs coroutines on an event loop in a daemon thread, which it starts when first needed."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._forget()
        os.register_at_fork(after_in_child=self._forget)  # no thread survives a fork

    def _forget(self) -> None:
        self._lock = threading.Lock()
        self._loop: asyncio.AbstractEventLoop | None = None

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        """Runs the coroutine and returns its result. Ctrl-C cancels it."""
        with self._lock:
            if self._loop is None:
                loop = asyncio.new_event_loop()
                threading.Thread(target=loop.run_forever, name=self._name, daemon=True).start()
                self._loop = loop
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()

    def clean_up(self, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Starts `work` and waits only briefly, as befits a finaliser, which may run on any thread or at exit."""
        if self._loop is not None:
            future = asyncio.run_coroutine_threadsafe(work(), self._loop)
            if threading.current_thread().name != self._name:
                wait([future], _CLEANUP_SECONDS)
