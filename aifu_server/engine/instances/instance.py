"""A running workflow: its lifecycle, and the queues between it and its client."""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any, NamedTuple

import orjson

from aifu_server.concurrency.tasks import shutting_down
from aifu_server.engine.calls.runtime import Runtime
from aifu_server.engine.dataflow.exchange import Exchange, InstanceContext, Sink
from aifu_server.engine.dataflow.plan import Plan
from aifu_server.engine.instances.crash_retry import CrashRetry
from aifu_server.engine.instances.input_queue import Inbox, no_input
from aifu_server.engine.instances.journal import Journal, Ledger, Meter
from aifu_server.engine.instances.output_queue import Outbox
from aifu_server.engine.instances.scheduler import Dispatcher, state_message
from aifu_server.model.errors import AifuError, Busy, Conflict
from aifu_server.model.graph import Port
from aifu_server.model.lifecycle import Action, State, Status
from aifu_server.model.messages import Change, IdempotencyRecord, Kind, Message

PLAIN_READ_SECONDS = 55
"""Under the minute after which proxies give up."""


class Item(NamedTuple):
    kind: Kind
    data: bytes
    sequence: int
    exchange: int

    @property
    def error(self) -> AifuError:
        return AifuError.from_record(orjson.loads(self.data))


@dataclass(frozen=True, slots=True)
class Setup:
    key: str
    inputs: Sequence[Port]
    outputs: Sequence[Port | None]
    """None in the place of a port that the client did not ask for."""
    plan: Plan | None
    """None if the workflow cannot run at present. Its queues work all the same."""
    durable: bool
    journal: Journal
    memory: Meter
    stored: Meter
    crash_retry: CrashRetry


class Instance:
    """Serves `mode: "stream"`."""

    mode = "stream"

    def __init__(self, runtime: Runtime, setup: Setup, status: Status) -> None:
        self.status = status
        self.setup = setup
        self.readers = 0
        self.guests = 0
        """Requests and open connections that run exchanges past the queues."""
        self.on_end: Callable[[bool], None] | None = None
        """Hears that it has failed or stopped, and whether it was live until then."""
        self._runtime = runtime
        self._limits = runtime.settings.limits
        self.environment = InstanceContext(setup.key, counts=True)
        self.environment.paused = status.state is State.PAUSED
        self.inbox = Inbox(setup.inputs)
        self.ledger = Ledger(setup.journal, setup.durable, setup.memory, setup.stored, self._counters)
        outboxes = [None if port is None else Outbox(port, self._limits, self.mode == "turn") for port in setup.outputs]
        self.dispatcher = Dispatcher(
            runtime, setup.plan, self.environment, self.ledger, self.inbox, outboxes, self._publish, self.fail
        )
        self.dispatcher.crash_retry = setup.crash_retry
        self.outboxes = self.dispatcher.kept

    def _counters(self) -> bytes:
        ports = {outbox.port.name: outbox.counters() for outbox in self.outboxes}
        return orjson.dumps({"exchanges": self.inbox.exchanges, "ports": ports})

    @property
    def working(self) -> bool:
        """It will get further without any client's help."""
        dispatcher = self.dispatcher
        if self.environment.paused:
            return False
        if (dispatcher.tasks and not dispatcher.holding) or any(outbox.staged for outbox in self.outboxes):
            return True
        return bool(dispatcher.tasks or self.inbox.backlog) and not dispatcher.blocking()

    @property
    def in_use(self) -> bool:
        """Work that waits for the operator to mend the store counts too."""
        stranded = self.dispatcher.plan is None and self.inbox.backlog
        return bool(self.readers or self.guests or stranded) or self.working

    # The lifecycle

    async def apply(self, action: Action) -> None:
        state = self.status.after(action)
        if state is State.ACTIVE and self.dispatcher.plan is None:
            raise Conflict(f"Cannot resume this instance. {self.status.reason}")
        # Without a plan it is paused in memory alone, so a client's Pause is news to the journal.
        if state is self.status.state and self.dispatcher.plan is not None:
            return
        status = Status(state, time.time())

        def enter(error: AifuError | None) -> None:
            if error is None and (self.status.live or state is State.STOPPED) and state is not self.status.state:
                self.enter(status)

        await self.ledger.request(Change(status=status), enter)

    def fail(self, reason: str) -> None:
        if not self.status.live:
            return
        status = Status(State.FAILED, time.time(), reason)
        self.ledger.record(Change(status=status))
        self.enter(status)

    def enter(self, status: Status) -> None:
        """Takes on a status that is already recorded."""
        was_live, self.status = self.status.live, status
        dispatcher = self.dispatcher
        self.environment.paused = status.state is State.PAUSED
        if status.state is State.ACTIVE:
            self.environment.resumed.fire()
            dispatcher.advance()
        if was_live and not status.live:
            dispatcher.halt()
            self.ledger.remove([dispatcher.state] if dispatcher.state else [])
            if dispatcher.plan and dispatcher.plan.has_objects:
                self._runtime.tasks.spawn(self._release(dispatcher.plan))
        if status.state is State.STOPPED:
            self.setup.journal.void()
            self.ledger.remove([item for outbox in self.outboxes for item in outbox.clear()])
        if not status.live and self.on_end:
            self.on_end(was_live)
        dispatcher.wake()

    async def _release(self, plan: Plan) -> None:
        if self.dispatcher.tasks:
            await asyncio.wait(self.dispatcher.tasks)
        await plan.close_objects(self.environment.key, self.environment.saved)

    # Input

    async def send(
        self, port: Port, data: bytes, idempotency: Callable[[int], IdempotencyRecord] | None = None
    ) -> None:
        """Queues one message, already checked against the port's type. Returns once it is on disk."""
        if len(self.inbox.ports) == 1:
            await self.send_whole({port.name: data}, idempotency)
        else:
            await self._send_part(port, data, idempotency)

    async def _send_part(self, port: Port, data: bytes, idempotency: Callable[[int], IdempotencyRecord] | None) -> None:
        messages, context = self._admit({port.name: data}), copy_context()

        def arrive(error: AifuError | None) -> None:
            if self._arrived(messages, error):
                context.run(self.queue, messages[0])

        await self.ledger.request(Change(added=messages, idempotency=idempotency and idempotency(0)), arrive)

    async def send_whole(
        self, inputs: Mapping[str, bytes], idempotency: Callable[[int], IdempotencyRecord] | None = None
    ) -> int:
        """Queues one exchange, and returns its number once it is on disk."""
        messages = self._admit(inputs)
        if len(self.inbox.ports) > 1:
            self._gather(urged=True)  # what came earlier goes first
        ticket = self.inbox.issue(messages, accepted=False)

        def arrive(error: AifuError | None) -> None:
            ticket.accepted = self._arrived(messages, error)
            if not ticket.accepted and ticket in self.inbox.backlog:
                self.inbox.backlog.remove(ticket)
            self.dispatcher.advance()

        await self.ledger.request(
            Change(added=messages, idempotency=idempotency and idempotency(ticket.number)), arrive
        )
        return ticket.number

    def _admit(self, inputs: Mapping[str, bytes]) -> list[Message]:
        self.status.after(Action.INPUT)
        messages = [Message(Kind.INPUT, name, data, len(data)) for name, data in inputs.items()] or [no_input()]
        for message in messages:
            count, size = self.inbox.depth[message.port]
            if count >= self._limits.queue_messages:
                raise self._full(message.port, "queue_messages")
            if count and size + message.size > self._limits.queue_bytes:
                raise self._full(message.port, "queue_bytes")
        self.ledger.admit(sum(message.size for message in messages))
        self.inbox.count(messages, +1)
        return messages

    def _full(self, port: str, setting: str) -> Busy:
        extra: dict[str, Any] = {}
        if blocking := self.dispatcher.blocking():
            extra["port"] = blocking[0].port.name
            cure = f"Read output {extra['port']!r}, which is full and holds the instance back"
        elif self.environment.paused:
            cure = "Resume the instance"
        elif not self.inbox.backlog and (missing := self.inbox.missing()):
            cure = f"Send to input {missing[0]!r}, which the next exchange is waiting for"
        else:
            cure = "Let the modules catch up"
        return Busy(f"The queue of input {port!r} is at [limits] {setting}. {cure}, then send again.", **extra)

    def _arrived(self, messages: list[Message], error: AifuError | None) -> bool:
        if error is None and self.status.live:
            return True
        self.inbox.count(messages, -1)
        if error is None:
            self.ledger.remove(messages)
        return False

    def queue(self, message: Message) -> None:
        self.inbox.queues[message.port].append(message)
        self._gather(urged=self.readers > 0)

    def _gather(self, urged: bool) -> None:
        while self.inbox.complete(urged):
            self._issue(self.inbox.heads())

    def _issue(self, messages: list[Message]) -> None:
        if messages:
            self.ledger.update(self.inbox.issue(messages).inputs)
        else:
            ticket = self.inbox.issue([no_input()])
            self.inbox.count(ticket.inputs, +1)
            self.ledger.add(ticket.inputs[0])
        self.dispatcher.advance()

    # Output

    def _publish(self, outbox: Outbox, item: Message) -> None:
        dropped = outbox.publish(item)
        if self.status.state is State.STOPPED:
            dropped += outbox.clear()
        if dropped:
            self.ledger.forget(dropped)
        if self.inbox.backlog or self.dispatcher.holding:
            self.dispatcher.advance()
            if outbox.full():
                self.dispatcher.wake()

    async def read(
        self, outbox: Outbox, *, after: int | None = None, wait: float | None = None, keep: bool = False
    ) -> Item | None:
        """The next item, or None if none came in time. Cancelling takes nothing.

        With `after`, the item stays until a later read passes it; with `keep` too, for a while longer.
        """
        self.status.after(Action.OUTPUT)
        if not outbox.ever_read:
            outbox.ever_read = True
            self.ledger.forget(())
        self._urge(outbox, after)
        deadline = time.monotonic() + (PLAIN_READ_SECONDS if wait is None else wait)
        self.readers += 1
        try:
            while True:
                if (message := self._next(outbox, after, keep)) is None:
                    if not await self._await_item(outbox, deadline, patient=wait is None):
                        return None
                    if after is None and not self.inbox.ports:  # another reader may have taken what this one started
                        self._urge(outbox, after)
                    continue
                data = await self.ledger.load(message)
                if data is not None and not message.released:  # else another reader came first
                    if after is None:
                        self._taken(outbox, message)
                    return Item(message.kind, data, message.sequence, message.exchange)
        finally:
            self.readers -= 1

    def _urge(self, outbox: Outbox, after: int | None) -> None:
        """A read starts an exchange that lacks only optional inputs, or that needs none."""
        if len(self.inbox.ports) > 1:
            self._gather(urged=True)
        elif not self.inbox.ports and self.status.live:
            coming = outbox.turns or self.inbox.backlog or outbox.sequence > max(outbox.taken, after or 0)
            if not coming:
                self._issue([])

    def _next(self, outbox: Outbox, after: int | None, keep: bool) -> Message | None:
        if after is None:
            return outbox.items[0] if outbox.items else None
        if outbox.items and outbox.items[0].sequence <= after:
            self.ledger.forget(outbox.take_through(after, keep))
            self.dispatcher.advance()
        return outbox.first_after(after)

    def _taken(self, outbox: Outbox, message: Message) -> None:
        self.ledger.forget(outbox.take_through(message.sequence))
        self.dispatcher.advance()

    async def _await_item(self, outbox: Outbox, deadline: float, patient: bool) -> bool:
        """False once time is up. Raises if waiting is of no use."""
        if not outbox.staged or self.status.state is State.STOPPED:
            if not self.status.live:
                raise self.status.refusal(Action.OUTPUT)
            if self._runtime.tasks.closing:
                raise shutting_down()
            self._check_unread(outbox)
        left = deadline - time.monotonic()
        if left <= 0 and not (patient and self.working):
            return False
        await outbox.changed.wait(left if left > 0 else 1)
        if self.status.state is State.STOPPED:
            raise self.status.refusal(Action.OUTPUT)
        return True

    def _check_unread(self, outbox: Outbox) -> None:
        """A port that nobody reads would keep this reader waiting for ever."""
        dispatcher = self.dispatcher
        for other in dispatcher.blocking():
            if not other.ever_read and dispatcher.holds_up(other, outbox):
                raise Conflict(
                    f"Output {other.port.name!r} is full and has never been read, so the instance is held back. "
                    'Read it too, or leave it out with "outputs" when you start the instance.',
                    port=other.port.name,
                )

    # Past the queues

    async def exchange(
        self, inputs: Sequence[Any], sink: Sink, idempotency: Callable[[], IdempotencyRecord] | None = None
    ) -> None:
        """Runs one exchange for a caller who waits. Raises its first failure. Cancelling it cancels the work."""
        self.status.after(Action.INPUT)
        plan = self.dispatcher.plan
        if plan is None:
            raise Conflict(f"This instance cannot run. {self.status.reason}")
        self.guests += 1
        try:
            await self.dispatcher.spawn(self._exchange(plan, inputs, sink, idempotency), copy_context())
        except asyncio.CancelledError:
            caller = asyncio.current_task()
            if caller is not None and caller.cancelling():
                raise
            raise (shutting_down() if self.status.live else self.status.refusal(Action.INPUT)) from None
        finally:
            self.guests -= 1

    async def _exchange(
        self, plan: Plan, inputs: Sequence[Any], sink: Sink, idempotency: Callable[[], IdempotencyRecord] | None
    ) -> None:
        dispatcher = self.dispatcher
        async with dispatcher.alone if plan.stateful else nullcontext():
            exchange = Exchange(plan, self.environment, inputs, sink)
            await exchange.run()
            if exchange.failure is not None:
                self._runtime.loop.call_soon(dispatcher.check_state, exchange.failure)
                raise exchange.failure
            change = Change(idempotency=idempotency and idempotency())
            if exchange.saved != self.environment.saved:
                change.added = [state_message(exchange.saved)]
                change.removed = [dispatcher.state] if dispatcher.state else []
            if not (change.added or change.idempotency):
                return

            def keep(error: AifuError | None) -> None:
                if error is None and change.added:
                    self.environment.saved, dispatcher.state = exchange.saved, change.added[0]
                    if not self.status.live:
                        self.ledger.remove(change.added)

            # The next exchange must see the outcome of this commit, also if the caller leaves now.
            commit = self.ledger.request(change, keep)
            while not commit.done():
                with suppress(asyncio.CancelledError):
                    await asyncio.wait([commit])
            commit.result()
