"""Holds the worker's side of a call, which worker processes and Ray actors share."""

import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from queue import SimpleQueue
from typing import Any

from aifu_server.engine.calls.arguments import STOP, Outcome, Result
from aifu_server.engine.calls.placements.workers.protocol import Opcode


class WorkerHandle:
    """The `CallHandle` of a call in a worker. It sends each request to the server, and blocks until the reply comes."""

    on_loop = False
    _cancelled = False

    def __init__(self, send: Callable[[int, int, Any], None], number: int) -> None:
        self._send = send
        self._number = number
        self._asking = threading.Lock()
        self._replies: SimpleQueue[Any] = SimpleQueue()

    @property
    def cancelled(self) -> bool:
        return self._cancelled

    def report_progress(self, fraction: float) -> None:
        self._send(Opcode.PROGRESS, self._number, fraction)

    def pause_timeout(self) -> None:
        self._send(Opcode.PAUSE_TIMEOUT, self._number, None)

    def resume_timeout(self) -> None:
        self._send(Opcode.RESUME_TIMEOUT, self._number, None)

    async def emit(self, outputs: Sequence[Any]) -> Any:
        return self._ask(Opcode.EMIT, outputs)

    async def pull(self, port: int) -> Any:
        return self._ask(Opcode.PULL, port)

    def on_message(self, opcode: int, content: Any) -> None:
        self._cancelled |= opcode == Opcode.CANCEL
        self._replies.put(content)

    def _ask(self, opcode: int, content: Any) -> Any:
        with self._asking:
            if self._cancelled:
                return STOP
            self._send(opcode, self._number, content)
            return self._replies.get()


def done_content(outcome: Outcome) -> Any:
    """Returns the outcome in the form that `Opcode.DONE` carries."""
    return (outcome.outputs, outcome.state) if isinstance(outcome, Result) else outcome


def stream_threads() -> ThreadPoolExecutor:
    """Returns a pool for calls that may be suspended. It reuses threads, and so the event loop of an `async def`."""
    return ThreadPoolExecutor(sys.maxsize, thread_name_prefix="aifu-call")


def isolating_contexts() -> Callable[..., Any]:
    """Returns a function that calls another in a copy of this moment's context, so that no call sees what one set."""
    loaded = copy_context()
    return lambda function, *arguments: loaded.copy().run(function, *arguments)
