"""The program that a worker process runs: it loads one module and serves the calls that come over a socket."""

import decimal
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from queue import SimpleQueue
from time import monotonic
from typing import Any

from aifu_server.engine.calls.invoker import Invoker, Job, Order
from aifu_server.engine.calls.placements.workers.protocol import Word
from aifu_server.engine.calls.placements.workers.runtime import Parent, serve_parent
from aifu_server.engine.loading.store import Origin, Unfit
from aifu_server.logs import request_id

_QUICK_SECONDS = 0.001


class RemoteLink:
    """A call's line to an engine in another process."""

    on_loop = False
    told = False

    def __init__(self, send: Callable[[int, int, Any], None], number: int) -> None:
        self._send = send
        self._number = number
        self._asking = threading.Lock()
        self._answers: SimpleQueue[Any] = SimpleQueue()

    @property
    def cancelled(self) -> bool:
        return self.told

    def note_progress(self, fraction: float) -> None:
        self._send(Word.PROGRESS, self._number, fraction)

    def note_loading(self, loading: bool) -> None:
        self._send(Word.LOADING, self._number, loading)

    async def emit(self, outputs: Sequence[Any]) -> Any:
        return self._ask(Word.EMIT, outputs)

    async def pull(self, port: int) -> Any:
        return self._ask(Word.PULL, port)

    def hear(self, word: int, content: Any) -> None:
        self.told |= word == Word.CANCEL
        self._answers.put(content)

    def _ask(self, word: int, content: Any) -> Any:
        with self._asking:
            if self.told:
                return Order.STOP
            self._send(word, self._number, content)
            return self._answers.get()


class _Link(RemoteLink):
    def __init__(self, parent: Parent, number: int) -> None:
        super().__init__(parent.send, number)
        self._parent = parent

    @property
    def cancelled(self) -> bool:
        # The thread that would receive the cancellation may be busy with this very call.
        return any(message[:2] == (Word.CANCEL, self._number) for message in self._parent.peek()) or self.told


def stream_threads() -> ThreadPoolExecutor:
    """For the calls that may be suspended. A thread is used again, and with it the event loop of an `async def`."""
    return ThreadPoolExecutor(sys.maxsize, thread_name_prefix="aifu-call")


def isolating_contexts() -> Callable[..., Any]:
    """Returns a function that calls another in a copy of this moment's context, so that no call sees what one set."""
    loaded = copy_context()

    def call(function: Callable[..., Any], *arguments: Any) -> Any:
        context = loaded.copy()
        context.run(lambda: decimal.setcontext(decimal.getcontext().copy()))  # decimal changes its own in place
        return context.run(function, *arguments)

    return call


def _serve(parent: Parent, origin: Origin, settings: Mapping[str, Any]) -> None:
    try:
        invoker = Invoker(origin.load(), settings)
    except Unfit as error:
        parent.send(Word.UNFIT, 0, str(error))
        return
    parent.send(Word.READY, 0, None)
    links: dict[int, _Link] = {}
    threads = stream_threads()
    isolated = isolating_contexts()

    def serve(number: int, job: Job, request: str | None) -> None:
        request_id.set(request)
        began = monotonic()
        outcome = invoker.serve_blocking(job, links[number])
        del links[number]
        parent.send(Word.DONE_QUICKLY if monotonic() - began < _QUICK_SECONDS else Word.DONE, number, outcome)

    while True:
        word, number, content = parent.receive()
        if word == Word.CALL:
            job, streams, request, latest = content
            if monotonic() > latest:  # the clock is the machine's, so the server's readings count here
                parent.send(Word.UNSTARTED, number, None)
                continue
            links[number] = _Link(parent, number)
            if streams or len(links) > 1:  # this thread must go on listening for the suspended calls
                threads.submit(isolated, serve, number, job, request)
            else:
                isolated(serve, number, job, request)
        elif link := links.get(number):
            link.hear(word, content)


if __name__ == "__main__":
    serve_parent(_serve)
