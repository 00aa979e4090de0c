"""Runs an instance's queued exchanges, and releases their outputs in order."""

import asyncio
import pickle
from collections.abc import Callable, Coroutine, Sequence
from contextvars import Context
from functools import partial
from typing import Any

from aifu_server.concurrency.offload import offload
from aifu_server.concurrency.tasks import log
from aifu_server.engine.calls.runtime import Runtime
from aifu_server.engine.dataflow.exchange import Exchange, InstanceContext, Saved
from aifu_server.engine.dataflow.plan import Plan
from aifu_server.engine.instances.crash_retry import MOST_ATTEMPTS, CrashRetry, given_up
from aifu_server.engine.instances.input_queue import Inbox, Ticket
from aifu_server.engine.instances.journal import Ledger
from aifu_server.engine.instances.output_queue import Outbox, as_item
from aifu_server.model.errors import AifuError, ModuleFailed
from aifu_server.model.messages import Kind, Message


def state_message(saved: Saved) -> Message:
    data = pickle.dumps(saved, protocol=5)
    return Message(Kind.STATE, "", data, len(data))


class Dispatcher:
    crash_retry: CrashRetry

    def __init__(
        self,
        runtime: Runtime,
        plan: Plan | None,
        environment: InstanceContext,
        ledger: Ledger,
        inbox: Inbox,
        outboxes: Sequence[Outbox | None],
        publish: Callable[[Outbox, Message], None],
        fail: Callable[[str], None],
    ) -> None:
        """Without a plan nothing runs. An outbox is None for a port that the client did not ask for."""
        self.plan = plan
        self.environment = environment
        self.ledger = ledger
        self.outboxes = outboxes
        self.kept = [outbox for outbox in outboxes if outbox is not None]
        self.started: set[Ticket] = set()
        self.tasks: set[asyncio.Task[None]] = set()
        self.alone = asyncio.Lock()
        """With state, one exchange runs at a time."""
        self.state: Message | None = None
        self.halted = False
        self.holding: list[Outbox] = []
        """The ports for which a stream is waiting."""
        self._runtime = runtime
        self._inbox = inbox
        self._publish = publish
        self._fail = fail
        self._on_probation = False
        self._unrecorded = 0
        """Exchanges that are over, but not yet on disk."""

    def blocking(self) -> list[Outbox]:
        """The full ports that hold work back until they are read."""
        waiting = self.kept if self._inbox.backlog else self.holding
        return [outbox for outbox in waiting if outbox.items and outbox.full() and not outbox.drops]

    def holds_up(self, full: Outbox, wanted: Outbox) -> bool:
        """Whether the next item of one port cannot come while the other, which is blocking, stays unread."""
        if not wanted.turns:
            return True
        if full not in self.holding or self.plan is None:
            return False
        return self.plan.coupled(self.outboxes.index(full), self.outboxes.index(wanted))

    def advance(self) -> None:
        """Starts every exchange that may start."""
        backlog, plan = self._inbox.backlog, self.plan
        if not backlog or plan is None or self.environment.paused or self.halted or self._runtime.tasks.closing:
            return
        if self._unrecorded >= plan.window:
            return  # far ahead of the journal, an input that kills the server would not be among the suspects
        window = 1 if plan.stateful else plan.window
        while backlog and backlog[0].accepted and len(self.started) < window and not self._on_probation:
            if any(outbox.full(len(outbox.turns)) for outbox in self.kept):
                self.wake()  # a reader may be waiting in vain
                return
            ticket = self._enrol()
            self._on_probation = ticket.suspect
            self.spawn(self._rerun(ticket, plan) if ticket.suspect else self._run(ticket, plan), ticket.context)

    def _enrol(self) -> Ticket:
        """Gives the next exchange its place on each port where it has not finished before a restart."""
        ticket = self._inbox.backlog.popleft()
        self._inbox.count(ticket.inputs, -1)
        self.started.add(ticket)
        for outbox in self.kept:
            if outbox.finished < ticket.number:
                outbox.turns.append(ticket)
                ticket.unreleased += 1
        return ticket

    def spawn(self, work: Coroutine[Any, Any, None], context: Context) -> "asyncio.Task[None]":
        task = self._runtime.tasks.spawn(work, context)
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)
        return task

    def wake(self) -> None:
        for outbox in self.kept:
            outbox.changed.fire()

    def halt(self) -> None:
        """Cancels all work for good, and drops its inputs."""
        self.halted = True
        for task in self.tasks:
            task.cancel()
        self.ledger.remove([message for ticket in self.started for message in ticket.inputs] + self._inbox.clear())
        self.started.clear()
        for outbox in self.kept:
            outbox.turns.clear()

    def check_state(self, failure: AifuError | None) -> None:
        if failure is not None and failure.extra.get("state_lost"):
            self._fail(failure.detail)

    async def _rerun(self, ticket: Ticket, plan: Plan) -> None:
        mark = ticket.inputs[0]
        try:
            if ticket.doom or mark.attempts >= MOST_ATTEMPTS:
                self._end(ticket, ticket.doom or given_up())
                return
            async with self.crash_retry.turn(mark.attempts) as give_up:
                mark.attempts += 1
                self.ledger.update([mark])
                try:
                    await self.ledger.committed()
                    await self._run(ticket, plan, give_up)
                except asyncio.CancelledError:
                    if not self.halted and not ticket.over:  # an orderly shutdown is no strike against it
                        mark.attempts -= 1
                        self.ledger.update([mark])
                    raise
                await self.ledger.committed()
        finally:
            self._on_probation = False
            self.advance()

    async def _run(self, ticket: Ticket, plan: Plan, on_held: Callable[[], None] | None = None) -> None:
        try:
            inputs = await self._decode(ticket)
            if not plan.stateful:
                exchange = Exchange(plan, self.environment, inputs, _Release(self, ticket, on_held))
                exchange.on_held = on_held
                await exchange.run()
                self._end(ticket, None)
                return
            async with self.alone:
                exchange = Exchange(plan, self.environment, inputs, _Release(self, ticket, on_held, whole=True))
                exchange.on_held = on_held
                await exchange.run()
                if exchange.failure is None:
                    self._save(exchange.saved)
                else:
                    ticket.results.clear()
                self._end(ticket, exchange.failure)
                self.check_state(exchange.failure)
        except Exception:
            # Whatever it was, the client must hear of it, and the instance must go on.
            log.exception("An exchange failed inside the server")
            if plan.stateful:
                ticket.results.clear()
            self._end(ticket, ModuleFailed("The server could not run this exchange; its log has the details."))

    async def _decode(self, ticket: Ticket) -> list[Any]:
        data = {message.port: await self.ledger.load(message) for message in ticket.inputs}
        given = [(port.type, data.get(port.name)) for port in self._inbox.ports]
        structured = sum(len(raw) for datatype, raw in given if raw and not datatype.raw)
        return await offload(structured, lambda: [None if raw is None else each.decode(raw) for each, raw in given])

    def _save(self, saved: Saved) -> None:
        if saved != self.environment.saved and not self.halted:
            self.environment.saved = saved
            if self.ledger.durable:
                self.ledger.remove([self.state] if self.state else [])
                self.state = state_message(saved)
                self.ledger.add(self.state)

    def _end(self, ticket: Ticket, error: AifuError | None) -> None:
        """The exchange is over. Each port that has no result yet gets the error."""
        ticket.over = True
        for port, outbox in enumerate(self.outboxes):
            if outbox is not None and outbox.finished < ticket.number:
                if port not in ticket.results:
                    ticket.results[port] = as_item(outbox.port, error)
                self.release(port, outbox)
        self._retire(ticket)

    def release(self, port: int, outbox: Outbox) -> None:
        """Finishes on this port each exchange whose turn it is and whose result is in."""
        turns = outbox.turns
        while turns and (item := turns[0].results.pop(port, None)) is not None:
            ticket = turns.popleft()
            self.stage(outbox, item, ticket, last=True)
            ticket.unreleased -= 1
            self._retire(ticket)
            if outbox.port.stream:
                outbox.changed.fire()

    def stage(self, outbox: Outbox, item: Message, ticket: Ticket, last: bool) -> None:
        outbox.stage(item, ticket.number, last)
        self.ledger.add(item, partial(self._publish, outbox, item))

    def _retire(self, ticket: Ticket) -> None:
        if ticket.over and not ticket.unreleased and ticket in self.started:
            self.started.remove(ticket)
            self._unrecorded += 1
            self.ledger.remove(ticket.inputs, self._recorded)
            self.advance()

    def _recorded(self) -> None:
        self._unrecorded -= 1
        self.advance()


class _Release:
    """The outlet of a queued exchange. With `whole`, results wait for the exchange's end."""

    def __init__(
        self, dispatcher: Dispatcher, ticket: Ticket, on_held: Callable[[], None] | None, whole: bool = False
    ) -> None:
        self._dispatcher = dispatcher
        self._ticket = ticket
        self._on_held = on_held
        self._whole = whole

    def _outbox(self, port: int) -> Outbox | None:
        outbox = self._dispatcher.outboxes[port]
        wanted = outbox is not None and outbox.finished < self._ticket.number and not self._dispatcher.halted
        return outbox if wanted else None

    async def send(self, port: int, value: Any) -> None:
        dispatcher = self._dispatcher
        if (outbox := self._outbox(port)) is None:
            return
        item = as_item(outbox.port, value)
        while outbox.turns[0] is not self._ticket:
            await outbox.changed.wait()
        if outbox.full():
            if self._on_held:
                self._on_held()
            dispatcher.holding.append(outbox)
            dispatcher.wake()
            try:
                while outbox.full():
                    await outbox.changed.wait()
            finally:
                dispatcher.holding.remove(outbox)
        dispatcher.stage(outbox, item, self._ticket, last=False)

    def finish(self, port: int, result: Any) -> None:
        if (outbox := self._outbox(port)) is not None:
            self._ticket.results[port] = as_item(outbox.port, result)
            if not self._whole:
                self._dispatcher.release(port, outbox)
