"""The program that a worker process runs: it loads one module and serves the calls that come over a socket."""

import ctypes
import os
import pickle
import signal
import socket
import sys
import threading
from collections import deque
from collections.abc import Sequence
from queue import SimpleQueue
from typing import Any

from aifu_server.engine.host import Host, Job, Order
from aifu_server.engine.placements.wire import Frames, Word, frame
from aifu_server.logs import configure_logging, request_id

_PR_SET_PDEATHSIG = 1


class _Channel:
    def __init__(self, descriptor: int) -> None:
        self._socket = socket.socket(fileno=descriptor)
        self._socket.set_inheritable(False)
        # A child of the module must not keep the socket open, or the server would miss this worker's death.
        os.register_at_fork(after_in_child=self._socket.close)
        self._frames = Frames()
        self._sending = threading.Lock()
        self._receiving = threading.Lock()
        self._messages: deque[tuple[Any, ...]] = deque()
        self.links: dict[int, _Link] = {}

    def send(self, *message: Any) -> None:
        data = frame(message)
        with self._sending:
            self._socket.sendall(data)

    def receive(self) -> tuple[Any, ...]:
        with self._receiving:
            while not self._messages:
                self._read(0)
            return self._messages.popleft()

    def poll(self) -> None:
        """Picks up a cancellation while the thread that would receive it is busy with the call itself."""
        if not self._receiving.acquire(blocking=False):
            return
        try:
            self._read(socket.MSG_DONTWAIT)
        except BlockingIOError:
            pass
        finally:
            for message in self._messages:
                if message[0] == Word.CANCEL and (link := self.links.get(message[1])):
                    link.told = True
            self._receiving.release()

    def _read(self, flags: int) -> None:
        data = self._socket.recv(1 << 16, flags)
        if not data:
            raise SystemExit
        self._messages.extend(map(pickle.loads, self._frames.feed(data)))


class _Link:
    on_loop = False
    told = False

    def __init__(self, channel: _Channel, number: int) -> None:
        self._channel = channel
        self._number = number
        self._asking = threading.Lock()
        self.answers: SimpleQueue[Any] = SimpleQueue()

    @property
    def cancelled(self) -> bool:
        self._channel.poll()
        return self.told

    def note_progress(self, fraction: float) -> None:
        self._channel.send(Word.PROGRESS, self._number, fraction)

    def note_loading(self, loading: bool) -> None:
        self._channel.send(Word.LOADING, self._number, loading)

    async def emit(self, outputs: Sequence[Any]) -> Any:
        return self._ask(Word.EMIT, outputs)

    async def pull(self, port: int) -> Any:
        return self._ask(Word.PULL, port)

    def _ask(self, word: int, content: Any) -> Any:
        with self._asking:
            if self.told:
                return Order.STOP
            self._channel.send(word, self._number, content)
            return self.answers.get()


def _die_with_the_server() -> None:
    if sys.platform == "linux":  # works even while a module holds the interpreter's lock
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    lifeline = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def watch() -> None:
        os.read(lifeline, 1)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
    # A signal to the whole group is the server's to act on: it gives running calls a moment first.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)
    os.register_at_fork(after_in_child=lambda: signal.signal(signal.SIGTERM, signal.SIG_DFL))


def main(descriptor: int) -> None:
    _die_with_the_server()
    channel = _Channel(descriptor)
    origin, settings, log_format, log_level = channel.receive()
    configure_logging(log_format, log_level)
    host = Host(origin.load(), settings)
    channel.send(Word.READY, 0, None)

    def serve(number: int, job: Job, request: str | None) -> None:
        request_id.set(request)
        outcome = host.serve_blocking(job, channel.links[number])
        del channel.links[number]
        channel.send(Word.DONE, number, outcome)

    while True:
        word, number, content = channel.receive()
        if word == Word.CALL:
            job, streams, request = content
            channel.links[number] = _Link(channel, number)
            if streams:  # it may be suspended while another call has its seat
                threading.Thread(target=serve, args=(number, job, request), daemon=True).start()
            else:
                serve(number, job, request)
        elif link := channel.links.get(number):
            link.told |= word == Word.CANCEL
            link.answers.put(content)


if __name__ == "__main__":
    try:
        main(int(sys.argv[1]))
    except ConnectionError:
        sys.exit(0)
