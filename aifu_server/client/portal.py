"""Lets blocking code wait for coroutines, from any thread, and also inside a running event loop."""

import asyncio
import os
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

T = TypeVar("T")

_CLEANUP_SECONDS = 0.5


class _Executor(ThreadPoolExecutor):
    """Runs a function in place once Python has stopped its pools, which it does when the main thread ends."""

    def submit(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        try:
            return super().submit(function, *args, **kwargs)
        except RuntimeError:
            future: Future[T] = Future()
        try:
            future.set_result(function(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future


class Portal:
    """Runs coroutines on an event loop in a daemon thread, which it starts when first needed."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._forget()
        os.register_at_fork(after_in_child=self._forget)  # no thread survives a fork

    def _forget(self) -> None:
        self._lock = threading.Lock()
        self._loop: asyncio.AbstractEventLoop | None = None

    def start(self) -> asyncio.AbstractEventLoop:
        with self._lock:
            if self._loop is None:
                loop = asyncio.new_event_loop()
                loop.set_default_executor(_Executor(thread_name_prefix=self._name))
                threading.Thread(target=loop.run_forever, name=self._name, daemon=True).start()
                self._loop = loop
            return self._loop

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        """Runs the coroutine and returns its result. Ctrl-C cancels it."""
        future = asyncio.run_coroutine_threadsafe(work, self.start())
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
