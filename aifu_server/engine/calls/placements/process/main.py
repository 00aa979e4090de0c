"""The program that a worker process runs: it loads one module and serves the calls that come over a socket."""

from collections.abc import Mapping
from time import monotonic
from typing import Any

from aifu_server.engine.calls.arguments import Arguments
from aifu_server.engine.calls.invoker import Invoker
from aifu_server.engine.calls.placements.workers.protocol import Opcode
from aifu_server.engine.calls.placements.workers.runtime import Parent, serve_parent
from aifu_server.engine.calls.placements.workers.serving import (
    WorkerHandle,
    done_content,
    isolating_contexts,
    stream_threads,
)
from aifu_server.engine.loading.store import LoadFailed, Origin
from aifu_server.logs import request_id

_QUICK_SECONDS = 0.001


class _ProcessHandle(WorkerHandle):
    def __init__(self, parent: Parent, number: int) -> None:
        super().__init__(parent.send, number)
        self._parent = parent

    @property
    def cancelled(self) -> bool:
        # The thread that would receive the cancellation may be busy with this very call.
        unread = self._parent.peek()
        return (
            any(opcode == Opcode.CANCEL and number == self._number for opcode, number, _ in unread) or self._cancelled
        )


def _serve(parent: Parent, origin: Origin, settings: Mapping[str, Any]) -> None:
    try:
        invoker = Invoker(origin.load(), settings)
    except LoadFailed as error:
        parent.send(Opcode.LOAD_FAILED, 0, str(error))
        return
    if why := invoker.warm_blocking():
        parent.send(Opcode.LOAD_FAILED, 0, why)
        return
    parent.send(Opcode.READY, 0, None)
    handles: dict[int, _ProcessHandle] = {}
    threads = stream_threads()
    isolated = isolating_contexts()

    def run(number: int, arguments: Arguments, request: str | None) -> None:
        request_id.set(request)
        began = monotonic()
        outcome = invoker.invoke_blocking(arguments, handles[number])
        del handles[number]
        quick = monotonic() - began < _QUICK_SECONDS
        parent.send(Opcode.DONE_QUICKLY if quick else Opcode.DONE, number, done_content(outcome))

    while True:
        opcode, number, content = parent.receive()
        if opcode == Opcode.CALL:
            fields, streams, request, start_by = content
            if monotonic() > start_by:  # all processes of a machine share this clock
                parent.send(Opcode.NOT_STARTED, number, None)
                continue
            handles[number] = _ProcessHandle(parent, number)
            if streams or len(handles) > 1:  # this thread must go on receiving for the suspended calls
                threads.submit(isolated, run, number, Arguments(*fields), request)
            else:
                isolated(run, number, Arguments(*fields), request)
        elif handle := handles.get(number):
            handle.on_message(opcode, content)


if __name__ == "__main__":
    serve_parent(_serve)
