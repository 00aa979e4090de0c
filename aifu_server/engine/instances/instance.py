"""Puts one instance of a workflow together, and takes its inputs and its changes of state."""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from aifu_server.concurrency.tasks import Tasks, shutting_down
from aifu_server.engine.calls.stats import CallStats
from aifu_server.engine.dataflow.driver import Driver
from aifu_server.engine.dataflow.exchange import InstanceContext, Saved
from aifu_server.engine.dataflow.plan import Plan
from aifu_server.engine.instances.crash_retry import CrashRetry
from aifu_server.engine.instances.input_queue import Depth, InputQueue, no_input
from aifu_server.engine.instances.journal import Journal, WriteBuffer
from aifu_server.engine.instances.modes import MODES
from aifu_server.engine.instances.output_queue import OutputQueue
from aifu_server.engine.instances.overflow import Overflow
from aifu_server.engine.instances.quota import Quota
from aifu_server.engine.instances.readers import Readers
from aifu_server.engine.instances.recovery import dump_counters, restore_queues
from aifu_server.engine.instances.scheduler import Scheduler
from aifu_server.engine.instances.state import Chunks
from aifu_server.model.datatypes.files import File
from aifu_server.model.errors import AifuError, Busy, Conflict
from aifu_server.model.graph import Port
from aifu_server.model.lifecycle import Action, State, Status
from aifu_server.model.messages import Change, IdempotencyRecord, Kind, Message
from aifu_server.model.sinks import Sink
from aifu_server.settings import Limits


@dataclass(frozen=True, slots=True)
class Setup:
    """Holds what an instance is made of."""

    id: str
    owner: str
    mode: str
    inputs: Sequence[Port]
    outputs: Sequence[Port | None]
    """None in the place of a port that the client has left out."""
    plan: Plan | None
    """None if the workflow cannot run at present. Its queues work all the same."""
    journal: Journal
    quota: Quota
    limits: Limits
    crash_retry: CrashRetry


class Activity(NamedTuple):
    """Describes an instance's queues and work at one moment."""

    inputs: Mapping[str, Depth]
    """By port. Exchanges that have no input count under the empty name."""
    outputs: Mapping[str, Depth]
    blocked_by: list[str]
    """The full outputs that hold it back."""
    running: int
    uncommitted: int
    """The exchanges that have run, and whose outputs cannot be read yet."""
    readers: int
    modules: Mapping[str, CallStats]
    last_failed: str | None
    dropped: Mapping[str, int]
    """By input, the messages that `Overflow` and `MaxAge` have discarded."""
    stopped: list[str]
    """The modules that `StopAIM` has stopped."""


class Instance:
    """Takes a client's inputs, reads and changes of state. It lives on the event loop, and no other thread uses it."""

    def __init__(self, tasks: Tasks, setup: Setup, status: Status, on_end: Callable[[bool], None]) -> None:
        """`on_end` is called when the instance fails or stops, with whether it was live until then."""
        self.status = status
        self._setup = setup
        self._tasks = tasks
        self._on_end = on_end
        self._context = InstanceContext(setup.id, counts=True, owner=setup.owner, id=setup.id)
        self._context.paused = status.state is State.PAUSED
        self._driver = Driver(setup.plan, self._context) if setup.plan else None

        mode = MODES[setup.mode]
        outputs = [
            OutputQueue(index, port, setup.limits, mode.overwrites) if port else None
            for index, port in enumerate(setup.outputs)
        ]
        queues = [queue for queue in outputs if queue]
        self._inputs = InputQueue(setup.inputs, setup.plan)
        self._outputs = {queue.port.name: queue for queue in queues}
        self._writes = WriteBuffer(setup.journal, setup.quota, partial(dump_counters, self._inputs, queues), self.fail)
        self._mode = mode(self._inputs, queues, self._writes)
        self._overflow = Overflow(self._inputs, self._writes, setup.limits.queue_messages, mode.continuous)
        self._scheduler = Scheduler(
            *(tasks, self._driver, self._inputs, self._overflow, outputs, self._writes),
            *(setup.crash_retry, self._publish, self.fail),
        )
        self._readers = Readers(
            *(tasks, self._inputs, self._outputs, self._mode, self._writes, self._scheduler),
            *(lambda: self.status, lambda: self._working and not self.outage()),
        )
        self.read = self._readers.read

    def restore(
        self, counters: bytes | None, messages: Sequence[Message], saved: Saved, chunks: Chunks, crashed: bool
    ) -> None:
        """Takes on what the journal has stored, and resumes the work."""
        self._context.saved, self._scheduler.state = saved, chunks
        for message in messages:
            if message.kind is Kind.STATE:
                message.data = None
        self._setup.quota.charge(messages)
        window = self._driver.plan.window if self._driver and crashed else 0
        for message in restore_queues(self._inputs, list(self._outputs.values()), counters, messages, window):
            self._mode.add_input(message, reading=False)
        for exchange in islice(self._inputs.exchanges, window):
            exchange.interrupted = True  # also one that began before its inputs' grouping was on disk
        self._overflow.restore(active=self.status.state is State.ACTIVE)
        if self.status.live:
            self._scheduler.advance()
        else:
            self._scheduler.halt()

    def activity(self) -> Activity:
        self._overflow.expire()
        return Activity(
            inputs=self._inputs.depth,
            outputs={name: Depth(len(queue.items), queue.bytes) for name, queue in self._outputs.items()},
            blocked_by=[queue.port.name for queue in self._scheduler.blocking()],
            running=len(self._scheduler.running),
            uncommitted=self._scheduler.uncommitted,
            readers=self._readers.waiting,
            modules=dict(self._context.stats or {}),
            last_failed=self._context.last_failure,
            dropped={port.name: self._inputs.dropped[port.name] for port in self._inputs.ports},
            stopped=self._driver.plan.stopped(self._context.saved) if self._driver else [],
        )

    def outage(self) -> str | None:
        """Returns why its queued exchanges wait for a module, or None if they do not."""
        return self._driver.plan.outage() if self._driver and self._scheduler.running else None

    def missing_inputs(self) -> list[str]:
        """Returns the required ports for which the next exchange is waiting."""
        return [] if self._mode.continuous else self._inputs.missing()

    @property
    def in_use(self) -> bool:
        """Tells whether it has a reader or work. Work that waits for the operator to mend the store counts too."""
        return bool(self._readers.waiting or (self._driver is None and self._inputs.exchanges)) or self._working

    @property
    def has_unsaved_objects(self) -> bool:
        """Tells whether its modules have objects that a restart cannot bring back."""
        plan = self._setup.plan
        return plan is not None and plan.has_objects and not (self._setup.quota.durable and plan.saveable)

    @property
    def _working(self) -> bool:
        """Tells whether it will get further without any client's help."""
        scheduler = self._scheduler
        if self._context.paused:
            return False
        if (scheduler.running and not scheduler.holding) or any(queue.staged for queue in self._outputs.values()):
            return True
        return bool(scheduler.running or self._inputs.exchanges) and not scheduler.blocking()

    # The lifecycle

    async def apply(self, action: Action) -> None:
        """Pauses, resumes or stops the instance. Returns once that is on disk."""
        state = self.status.after(action)
        if state is State.ACTIVE and self._driver is None:
            raise Conflict(f"Cannot resume this instance. {self.status.reason}")
        # Without a driver it is paused in memory only, so a client's Pause must still be stored.
        if state is self.status.state and self._driver is not None:
            return
        status = Status(state, time.time())

        def committed(error: AifuError | None) -> None:
            if error is None and (self.status.live or state is State.STOPPED) and state is not self.status.state:
                self._set_status(status)

        await self._writes.request(Change(status=status), committed)

    def fail(self, reason: str) -> None:
        """Makes a live instance FAILED. Its outputs can still be read."""
        if self.status.live:
            status = Status(State.FAILED, time.time(), reason)
            self._writes.write_status(status)
            self._set_status(status)

    def discard(self) -> None:
        """Stops an instance whose row has been deleted, or was never written."""
        self._set_status(Status(State.STOPPED, time.time()))

    async def unload(self) -> None:
        """Closes the objects of an idle instance that is about to leave memory. What it has stored stays.

        Nothing may use the instance afterwards.
        """
        if self._driver and self._driver.plan.has_objects and self.status.live:
            await self._driver.close()
        # These refer back to the instance, which would keep its state in memory until a full garbage collection.
        del self._scheduler, self._mode, self._overflow, self._writes, self._readers, self.read

    def wake_readers(self) -> None:
        self._scheduler.wake_readers()

    def flush(self) -> "asyncio.Future[None]":
        """Sends all buffered changes to the journal, and returns a future that resolves once they are on disk."""
        committed = self._writes.committed()
        self._writes.flush()
        return committed

    def _set_status(self, status: Status) -> None:
        was_live, self.status = self.status.live, status
        self._context.paused = status.state is State.PAUSED
        if status.state is State.ACTIVE:
            self._context.resumed.fire()
            self._scheduler.advance()
        if was_live and not status.live:
            self._scheduler.halt()
            if self._driver and self._driver.plan.has_objects:
                self._tasks.spawn(self._close_objects(self._driver))
        if status.state is State.STOPPED:
            self._setup.journal.discard_pending()
            self._writes.write(removed=[item for queue in self._outputs.values() for item in queue.clear()])
        if not status.live:
            self._on_end(was_live)
        self._scheduler.wake_readers()

    async def _close_objects(self, driver: Driver) -> None:
        if self._scheduler.running:
            await asyncio.wait(self._scheduler.running)
        await driver.close()

    # Input

    async def send(self, port: Port, data: bytes | File, idempotency: IdempotencyRecord | None = None) -> None:
        """Queues one message, which has been checked against the port's type. Returns once it is on disk."""
        if self._mode.continuous or (len(self._inputs.ports) == 1 and not self._mode.overwrites):
            await self.send_whole({port.name: data}, idempotency and (lambda _: idempotency))
            return
        messages, context = self._admit({port.name: data}), copy_context()

        def committed(error: AifuError | None) -> None:
            if self._accept(messages, error):
                context.run(self._mode.add_input, messages[0], self._readers.waiting > 0)
                self._scheduler.advance()

        await self._writes.request(Change(added=messages, idempotency=idempotency), committed)

    async def send_whole(
        self, inputs: Mapping[str, bytes | File], idempotency: Callable[[int], IdempotencyRecord] | None = None
    ) -> int:
        """Queues all the inputs of one exchange, and returns its number once they are on disk."""
        messages = self._admit(inputs)
        if len(self._inputs.ports) > 1:
            self._mode.flush_inputs()  # what came earlier goes first
            self._scheduler.advance()
        exchange = self._inputs.add_exchange(messages, accepted=False)

        def committed(error: AifuError | None) -> None:
            exchange.accepted = self._accept(messages, error)
            if not exchange.accepted:
                self._inputs.exchanges.discard(exchange)
            elif self._overflow.rules:
                self._overflow.add(exchange)
            self._scheduler.advance()

        record = idempotency and idempotency(exchange.number)
        await self._writes.request(Change(added=messages, idempotency=record), committed)
        return exchange.number

    def _admit(self, inputs: Mapping[str, bytes | File]) -> list[Message]:
        """Returns the inputs as messages that count against their queues. Raises `Busy` at a limit."""
        self.status.after(Action.INPUT)
        limits = self._setup.limits
        messages = [Message(Kind.INPUT, name, data, len(data)) for name, data in inputs.items()] or [no_input()]
        self._overflow.expire()
        self._overflow.stamp(messages)
        for message in messages:
            depth = self._inputs.depth[message.port]
            if self._overflow.blocks(message.port):
                if depth.messages >= limits.queue_messages:
                    raise self._queue_full(message.port, "[limits] queue_messages")
                if self._overflow.is_full(message.port):
                    raise self._queue_full(message.port, "its Depth")
            if depth.messages and depth.bytes + message.size > limits.queue_bytes:
                raise self._queue_full(message.port, "[limits] queue_bytes")
        self._setup.quota.check(sum(message.size for message in messages))
        self._inputs.count(messages, +1)
        return messages

    def _queue_full(self, port: str, limit: str) -> Busy:
        extra: dict[str, Any] = {}
        if blocking := self._scheduler.blocking():
            extra["port"] = blocking[0].port.name
            hint = f"Read output {extra['port']!r}, which is full and holds the instance back"
        elif self._context.paused:
            hint = "Resume the instance"
        elif not self._inputs.exchanges and (missing := self.missing_inputs()):
            hint = f"Send to input {missing[0]!r}, which the next exchange is waiting for"
        else:
            hint = "Let the modules catch up"
        return Busy(f"The queue of input {port!r} is at {limit}. {hint}, then send again.", **extra)

    def _accept(self, messages: list[Message], error: AifuError | None) -> bool:
        """Returns whether the messages can be queued: they are on disk, and the instance has not ended meanwhile."""
        if error is None:
            self._mode.on_accepted()
            if self.status.live:
                return True
            self._writes.write(removed=messages)
        self._inputs.count(messages, -1)
        return False

    # Output

    def _publish(self, item: Message) -> None:
        """Makes an item readable, now that it is on disk."""
        queue = self._outputs[item.port]
        queue.publish(item)
        if dropped := queue.clear() if self.status.state is State.STOPPED else self._mode.obsolete_items(queue, item):
            self._writes.remove_later(dropped)
        if (self._inputs.exchanges or self._scheduler.holding) and queue.full():
            self._scheduler.wake_readers()  # a reader of another port may be waiting for an item that cannot come

    def last_read(self, port: Port) -> int:
        """Returns the sequence number of the last item that was taken from the port."""
        return self._outputs[port.name].taken

    # Direct exchanges

    async def exchange(
        self, inputs: Sequence[Any], sink: Sink, idempotency: Callable[[], IdempotencyRecord] | None = None
    ) -> None:
        """Runs one exchange past the queues, and raises its first failure. Cancelling it cancels the work."""
        self.status.after(Action.INPUT)
        if self._driver is None:
            raise Conflict(f"This instance cannot run. {self.status.reason}")
        try:
            await self._scheduler.run_direct(self._driver, inputs, sink, idempotency)
        except asyncio.CancelledError:
            caller = asyncio.current_task()
            if caller is not None and caller.cancelling():
                raise
            raise (shutting_down() if self.status.live else self.status.refusal(Action.INPUT)) from None
