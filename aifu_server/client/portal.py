"""Lets blocking code wait for coroutines, from any thread, and also inside a running event loop."""

import asyncio
import os
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import wait
from typing import Any, TypeVar

T = TypeVar("T")

_TIDY_SECONDS = 0.5


class Portal:
    """An event loop on a daemon thread, started when first needed."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._forget()
        os.register_at_fork(after_in_child=self._forget)  # no thread survives a fork

    def _forget(self) -> None:
        self._lock = threading.Lock()
        self._loop: asyncio.AbstractEventLoop | None = None

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        """Ctrl-C cancels the work."""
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

    def tidy(self, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """For a finaliser, which may run on any thread or at exit, and so must not wait for long."""
        if self._loop is not None:
            future = asyncio.run_coroutine_threadsafe(work(), self._loop)
            if threading.current_thread().name != self._name:
                wait([future], _TIDY_SECONDS)
