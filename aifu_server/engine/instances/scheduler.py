"""Runs an instance's exchanges, and commits their outputs in order, together with its state."""

import asyncio
from collections import Counter
from collections.abc import Callable, Coroutine, Iterable, Sequence
from contextlib import nullcontext, suppress
from contextvars import Context, copy_context
from functools import partial
from typing import Any

from aifu_server.concurrency.memory import SMALL_BYTES
from aifu_server.concurrency.offload import offload
from aifu_server.concurrency.patience import patiently
from aifu_server.concurrency.tasks import Tasks, log
from aifu_server.engine.dataflow.driver import Driver
from aifu_server.engine.dataflow.exchange import Saved
from aifu_server.engine.dataflow.plan import Plan
from aifu_server.engine.instances.crash_retry import MOST_CRASHES, CrashRetry, too_many_crashes
from aifu_server.engine.instances.input_queue import InputQueue, QueuedExchange
from aifu_server.engine.instances.journal import WriteBuffer
from aifu_server.engine.instances.output_queue import OutputQueue, as_item
from aifu_server.engine.instances.overflow import Overflow
from aifu_server.engine.instances.state import Chunks, StateChange, change_state
from aifu_server.model.bundles import from_queue
from aifu_server.model.errors import AifuError, ModuleFailed
from aifu_server.model.messages import Change, IdempotencyRecord, Kind, Message
from aifu_server.model.sinks import Sink

_AT_ONCE = nullcontext()


class Scheduler:
    """Starts queued exchanges while the outputs have room, and runs direct ones for callers who wait."""

    def __init__(
        self,
        tasks: Tasks,
        driver: Driver | None,
        inputs: InputQueue,
        overflow: Overflow,
        outputs: Sequence[OutputQueue | None],
        writes: WriteBuffer,
        crash_retry: CrashRetry,
        publish: Callable[[Message], None],
        fail: Callable[[str], None],
    ) -> None:
        """Without a driver nothing runs. An output is None if the client has left its port out.

        `publish` gets each item once it is on disk. `fail` gets the reason if the instance's state is lost.
        """
        self.running: set[asyncio.Task[None]] = set()
        self.holding: list[OutputQueue] = []
        """The full outputs for which a stream is waiting."""
        self.state: Chunks = {}
        """The messages in which the saved state is stored."""
        self._tasks = tasks
        self._driver = driver
        self._inputs = inputs
        self._file_ports = [port.name for port in inputs.ports if port.files]
        self._overflow = overflow
        self._gives_done = not (driver and driver.plan.continuous)
        self._outputs = outputs
        self._queues = [queue for queue in outputs if queue is not None]
        self._writes = writes
        self._crash_retry = crash_retry
        self._publish = publish
        self._fail = fail
        self._started: set[QueuedExchange] = set()
        self._reaches: Counter[int] = Counter()
        """How many of the started exchanges have each reach."""
        self._halted = False
        self._rerunning = False
        self.uncommitted = 0
        """The number of exchanges that have finished, and whose end is not on disk yet."""

    def blocking(self) -> list[OutputQueue]:
        """Returns the full outputs that hold work back until they are read."""
        heads = self._inputs.exchanges.heads()
        waiting = [queue for queue in self._queues if queue in self.holding or any(h.reach & queue.bit for h in heads)]
        return [queue for queue in waiting if queue.items and queue.full() and not queue.drops]

    def holds_up(self, full: OutputQueue, wanted: OutputQueue) -> bool:
        """Tells whether no item can come on `wanted` while `full`, which is blocking, stays unread."""
        both = full.bit | wanted.bit
        if self._driver and not any(reach & both == both for reach in self._driver.plan.reaches or [both]):
            return False
        if not wanted.pending:
            return True
        if full not in self.holding or self._driver is None:
            return False
        return self._driver.plan.coupled(self._outputs.index(full), self._outputs.index(wanted))

    def wake_readers(self) -> None:
        for queue in self._queues:
            queue.changed.fire()

    def halt(self) -> None:
        """Cancels all work for good, and deletes the inputs and the state."""
        self._halted = True
        for task in self.running:
            task.cancel()
        inputs = [message for exchange in self._started for message in exchange.inputs] + self._inputs.clear()
        self._writes.write(removed=inputs + [chunk for chunks in self.state.values() for chunk in chunks])
        self._started.clear()
        for queue in self._queues:
            queue.pending.clear()

    def _spawn(self, work: Coroutine[Any, Any, None], context: Context) -> "asyncio.Task[None]":
        task = self._tasks.spawn(work, context)
        self.running.add(task)
        task.add_done_callback(self.running.discard)
        return task

    def _state_change(self, driver: Driver, saved: Saved) -> StateChange | None:
        """Returns the change that replaces the stored state, or None if there is nothing to store."""
        if saved == driver.context.saved or self._halted or not self._writes.durable:
            return None
        return change_state(self.state, driver.context.saved, saved)

    def _check_state(self, failure: AifuError) -> None:
        if failure.extra.get("state_lost"):
            self._fail(failure.detail)
        elif self._driver and self._driver.context.fatal:
            self._fail(self._driver.context.fatal)

    # Direct exchanges

    def run_direct(
        self, driver: Driver, inputs: Sequence[Any], sink: Sink, idempotency: Callable[[], IdempotencyRecord] | None
    ) -> "asyncio.Task[None]":
        """Starts an exchange that bypasses the queues. Its state commits together with its idempotency record."""

        async def commit(saved: Saved, failure: AifuError | None) -> None:
            state, record = self._state_change(driver, saved), idempotency() if idempotency and not failure else None
            if state or record:
                change = Change(state.added, removed=state.removed) if state else Change()
                change.idempotency = record
                self._writes.check_growth(change)
                committed = self._writes.request(change, partial(self._state_committed, state))
                while not committed.done():  # the next exchange must see the outcome, even if the caller leaves now
                    with suppress(asyncio.CancelledError):
                        await asyncio.wait([committed])
                committed.result()
            elif self.state and self._writes.behind:
                await self._writes.committed()  # its answer may show state that a queued exchange has yet to store

        async def run() -> None:
            try:
                await driver.run(inputs, sink, commit)
            except AifuError as failure:
                self._tasks.loop.call_soon(self._check_state, failure)  # later, since failing cancels this task
                raise

        return self._spawn(run(), copy_context())

    def _state_committed(self, state: StateChange | None, error: AifuError | None) -> None:
        if state and error is None:
            self.state = state.chunks
            if self._halted:
                self._writes.write(removed=state.added)

    # Queued exchanges

    def advance(self) -> None:
        """Starts every queued exchange that may start."""
        waiting, driver = self._inputs.exchanges, self._driver
        if not waiting or driver is None or driver.context.paused or self._halted or self._tasks.closing:
            return
        if self.uncommitted >= driver.plan.window:
            return  # further ahead of the journal, an input that kills the server would not count as interrupted
        self._overflow.expire()
        while waiting and not self._rerunning and (exchange := self._next(driver.plan)):
            waiting.discard(exchange)
            exchange.started = True
            self._reaches[exchange.reach] += 1
            self._inputs.count(exchange.inputs, -1)
            self._started.add(exchange)
            for queue in self._queues:
                # It may have finished on a port before a restart.
                if exchange.reach & queue.bit and queue.finished < exchange.number:
                    queue.pending.append(exchange)
                    exchange.open_ports += 1
            self._rerunning = exchange.interrupted
            self._spawn((self._rerun if exchange.interrupted else self._run)(driver, exchange), exchange.context)

    def _next(self, plan: Plan) -> QueuedExchange | None:
        """Returns the oldest exchange that may start. None overtakes an older one whose reach it shares."""
        unread = plan.holds_threads and not any(queue.ever_read or queue.drops for queue in self._queues)
        window, taken = 1 if unread else plan.window, 0
        for reach in self._reaches:
            taken |= reach & plan.exclusive
        for exchange in self._inputs.exchanges.heads():
            reach = exchange.reach
            if exchange.accepted and not reach & taken and self._reaches[reach] < window:
                if not any(reach & queue.bit and queue.full(len(queue.pending)) for queue in self._queues):
                    return None if self._has_its_share(exchange) else exchange
                self.wake_readers()  # one may be waiting for an item that cannot come
            taken |= reach
        return None

    def _has_its_share(self, exchange: QueuedExchange) -> bool:
        """Tells whether large inputs must wait, so that a paused instance leaves its account some memory."""
        large = self._started and self._size_in_memory(exchange) > SMALL_BYTES
        return bool(large) and sum(map(self._size_in_memory, self._started)) > self._writes.quota.memory.limit >> 3

    def _size_in_memory(self, exchange: QueuedExchange) -> int:
        size = 0
        for message in exchange.inputs:
            if message.port not in self._file_ports:
                size += message.size
        return size

    async def _run(self, driver: Driver, exchange: QueuedExchange, on_held: Callable[[], None] | None = None) -> None:
        async def commit(saved: Saved, failure: AifuError | None) -> None:
            self._end(exchange, failure, self._state_change(driver, saved))

        stateful = driver.plan.stateful
        size, thread = self._size_in_memory(exchange), driver.plan.holds_threads
        try:
            async with (
                self._writes.quota.room_to_run(size, thread, on_held) if thread or size > SMALL_BYTES else _AT_ONCE
            ):
                sink = _QueueSink(self, exchange, stateful, on_held)
                await driver.run(await patiently(self._decode, exchange), sink, commit, None, on_held, queued=True)
            return
        except AifuError as error:
            failure = error.with_traceback(None)  # which would keep the inputs in a cycle
        except Exception:
            # Whatever it was, the client must learn of it, and the instance must go on.
            log.exception("An exchange failed inside the server")
            failure = ModuleFailed("The server could not run this exchange; its log has the details.")
        if not exchange.ran:
            if stateful:  # the state is undone, so no result stands
                exchange.results.clear()
            self._end(exchange, failure)
        self._check_state(failure)

    async def _rerun(self, driver: Driver, exchange: QueuedExchange) -> None:
        """Runs an interrupted exchange alone. Its crash count goes up first, in case it kills the server."""
        first = exchange.inputs[0]
        try:
            if exchange.fatal_error or first.crashes >= MOST_CRASHES:
                self._end(exchange, exchange.fatal_error or too_many_crashes())
                return
            async with self._crash_retry.lock(first.crashes) as release_lock:
                first.crashes += 1
                self._writes.write(updated=[first])
                try:
                    await self._writes.committed()
                    await self._run(driver, exchange, release_lock)
                except asyncio.CancelledError:
                    if not self._halted and not exchange.ran:  # an orderly shutdown is no crash
                        first.crashes -= 1
                        self._writes.write(updated=[first])
                    raise
                await self._writes.committed()
        finally:
            self._rerunning = False
            self.advance()

    async def _decode(self, exchange: QueuedExchange) -> list[Any]:
        messages = {message.port: message for message in exchange.inputs}
        given = [
            (port, await self._writes.load(messages[port.name], port.files) if port.name in messages else None)
            for port in self._inputs.ports
        ]
        structured = sum(len(raw) for port, raw in given if raw and not port.type.raw)
        return await offload(
            structured, lambda: [None if raw is None else from_queue(port, raw) for port, raw in given]
        )

    def _open_queue(self, exchange: QueuedExchange, port: int) -> OutputQueue | None:
        """Returns the port's queue, or None if it wants nothing more from this exchange."""
        queue = self._outputs[port]
        if queue is None or self._halted or not exchange.reach & queue.bit:
            return None
        return queue if queue.finished < exchange.number else None

    def _end(self, exchange: QueuedExchange, error: AifuError | None, state: StateChange | None = None) -> None:
        """Ends an exchange. Each port that has no result yet gets the error, or else `done`."""
        exchange.ran = True
        ports = range(len(self._outputs))
        for port in ports:
            if (queue := self._open_queue(exchange, port)) and port not in exchange.results:
                exchange.results[port] = as_item(queue.port, error)
        if state:
            self.state = state.chunks
        self._commit_results(exchange, ports, state)

    def _commit_results(self, exchange: QueuedExchange, ports: Iterable[int], state: StateChange | None = None) -> None:
        """Writes, as one change, the results that are next on these ports, the state, and the end of their inputs.

        An exchange with state is alone on its ports and gives its results at its end, so this one change has them all.
        """
        items, touched = [], {exchange}
        for port in ports:
            if (queue := self._outputs[port]) is None:
                continue
            while queue.pending and (item := queue.pending[0].results.pop(port, None)) is not None:
                first = queue.pending.popleft()
                first.open_ports -= 1
                if item.kind is not Kind.DONE or self._gives_done:
                    queue.stage(item, first.number)
                    items.append(item)
                queue.finished = first.number
                touched.add(first)
                if queue.port.stream:
                    queue.changed.fire()
        finished = [each for each in touched if each.ran and not each.open_ports and each in self._started]
        if not (items or finished):
            return
        self._started.difference_update(finished)
        for each in finished:
            self._reaches[each.reach] -= 1
            if not self._reaches[each.reach]:
                del self._reaches[each.reach]
        self.uncommitted += len(finished)
        inputs = [message for each in finished for message in each.inputs]
        self._writes.write(
            added=items + state.added if state else items,
            removed=inputs + state.removed if state else inputs,
            then=partial(self._committed, items, len(finished)),
        )
        self.advance()

    def _committed(self, items: list[Message], exchanges: int) -> None:
        for item in items:
            self._publish(item)
        self.uncommitted -= exchanges
        self.advance()

    async def send_item(
        self, exchange: QueuedExchange, port: int, value: Any, on_held: Callable[[], None] | None
    ) -> None:
        """Writes one item of a stream, once the earlier exchanges have finished on its port and there is room."""
        if (queue := self._open_queue(exchange, port)) is None:
            return
        item = as_item(queue.port, value)
        while queue.pending[0] is not exchange:
            await queue.changed.wait()
        if queue.full():
            if on_held:
                on_held()
            self.holding.append(queue)
            self.wake_readers()
            try:
                while queue.full():
                    await queue.changed.wait()
            finally:
                self.holding.remove(queue)
        queue.stage(item, exchange.number)
        self._writes.write(added=[item], then=partial(self._committed, [item], 0))

    def render(self, port: int, value: Any) -> Message | None:
        return as_item(queue.port, value) if (queue := self._outputs[port]) else None

    def finish_port(self, exchange: QueuedExchange, port: int, result: Any, stateful: bool) -> None:
        """Takes a port's result. With state, it waits for the exchange's end."""
        if (queue := self._open_queue(exchange, port)) is not None:
            exchange.results[port] = as_item(queue.port, result)
            if not stateful:
                self._commit_results(exchange, (port,))


class _QueueSink:
    """Passes the outputs of one queued exchange to the scheduler."""

    __slots__ = ("_exchange", "_on_held", "_scheduler", "_stateful")

    def __init__(
        self, scheduler: Scheduler, exchange: QueuedExchange, stateful: bool, on_held: Callable[[], None] | None
    ) -> None:
        self._scheduler = scheduler
        self._exchange = exchange
        self._stateful = stateful
        self._on_held = on_held

    async def send(self, port: int, value: Any) -> None:
        await self._scheduler.send_item(self._exchange, port, value, self._on_held)

    def render(self, port: int, value: Any) -> Message | None:
        return self._scheduler.render(port, value)

    def finish(self, port: int, result: Any) -> None:
        self._scheduler.finish_port(self._exchange, port, result, self._stateful)
