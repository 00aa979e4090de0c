"""Gives an instance's output items to the clients that read them."""

import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

from aifu_server.concurrency.memory import SMALL_BYTES
from aifu_server.concurrency.tasks import Tasks, shutting_down
from aifu_server.engine.instances.input_queue import InputQueue
from aifu_server.engine.instances.journal import WriteBuffer
from aifu_server.engine.instances.modes import Mode
from aifu_server.engine.instances.output_queue import OutputQueue, as_item
from aifu_server.engine.instances.scheduler import Scheduler
from aifu_server.model.errors import Conflict, Damaged
from aifu_server.model.graph import Port
from aifu_server.model.lifecycle import Action, State, Status
from aifu_server.model.messages import Item, Kind

_PLAIN_READ_SECONDS = 55
"""How long a read waits by default. Proxies give up after a minute."""

Check = Callable[[bytes], Awaitable[None]]
"""Looks at a message before a read takes it. If it raises, the message stays."""


@dataclass(slots=True, eq=False)
class Readers:
    """Serves the reads of one instance, and counts those that are waiting."""

    _tasks: Tasks
    _inputs: InputQueue
    _outputs: Mapping[str, OutputQueue]
    _mode: Mode
    _writes: WriteBuffer
    _scheduler: Scheduler
    _status: Callable[[], Status]
    _working: Callable[[], bool]
    """Tells whether the instance will get further without any client's help."""
    waiting: int = 0

    async def read(
        self,
        port: Port,
        *,
        after: int | None = None,
        wait: float | None = None,
        keep: bool = False,
        check: Check | None = None,
    ) -> Item | None:
        """Returns the port's next item, or None if none came in time. Cancelling the read takes nothing.

        With `after`, the item stays until a later read passes it; with `keep` too, for a while longer.
        Without `wait`, the read goes on past `_PLAIN_READ_SECONDS` for as long as the instance is working.
        """
        self._status().after(Action.OUTPUT)
        queue = self._outputs[port.name]
        if not queue.ever_read:
            queue.ever_read = True
            self._writes.remove_later(())  # stores that flag
            self._scheduler.advance()
        self._start_on_read(queue, after)
        deadline = time.monotonic() + (_PLAIN_READ_SECONDS if wait is None else wait)
        memory = self._writes.quota.memory
        self.waiting += 1
        try:
            while True:
                taken = queue.taken
                message = self._mode.next_item(queue, after, keep)
                if queue.taken != taken:  # there is room again
                    self._scheduler.advance()
                memory.release_task()  # the reader is done with the item before
                if message is None:
                    if not await self._wait_for_item(queue, deadline, while_working=wait is None):
                        return None
                    if after is None and not self._inputs.ports and queue.taken != taken:
                        self._start_on_read(queue, after)  # another reader may have taken what this one started
                    continue
                if message.size > SMALL_BYTES and not port.files:
                    await memory.of_task(self._writes.quota.owner).grow(message.size)
                try:
                    kind, data = message.kind, await self._writes.load(message, port.files)
                except Damaged as error:  # it is read as an error, so that the items behind it can be read too
                    kind, data = Kind.ERROR, as_item(port, error).data
                if check and kind is Kind.OUTPUT and isinstance(data, bytes):
                    await check(data)
                if data is not None and not message.removed:  # else another reader came first
                    if after is None and not self._mode.overwrites:
                        self._writes.remove_later(queue.take_through(message.sequence))
                        self._scheduler.advance()
                    return Item(kind, data, message.sequence, message.exchange)
        finally:
            self.waiting -= 1

    def _start_on_read(self, queue: OutputQueue, after: int | None) -> None:
        """Starts the exchange that a read causes: one that lacks only optional inputs, or that needs none."""
        queued = self._inputs.last_number
        if self._status().live:
            self._mode.on_read(queue, after)
        if self._inputs.last_number != queued:
            self._scheduler.advance()

    async def _wait_for_item(self, queue: OutputQueue, deadline: float, while_working: bool) -> bool:
        """Waits for a change of the queue. Returns False once time is up, and raises if no item can come."""
        if not queue.staged or self._status().state is State.STOPPED:
            if not self._status().live:
                raise self._status().refusal(Action.OUTPUT)
            if self._tasks.closing and not self._scheduler.running:
                raise shutting_down()
            self._check_unread(queue)
        left = deadline - time.monotonic()
        if left <= 0 and not (while_working and self._working()):
            return False
        await queue.changed.wait(left if left > 0 else 1)
        if self._status().state is State.STOPPED:
            raise self._status().refusal(Action.OUTPUT)
        return True

    def _check_unread(self, queue: OutputQueue) -> None:
        """Raises `Conflict` if a port that nobody reads would keep this queue's reader waiting for ever."""
        for other in self._scheduler.blocking():
            if not other.ever_read and self._scheduler.holds_up(other, queue):
                raise Conflict(
                    f"Output {other.port.name!r} is full and has never been read, so the instance is held back. "
                    'Read it too, or leave it out with "outputs" when you start the instance.',
                    port=other.port.name,
                )
