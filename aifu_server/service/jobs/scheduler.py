"""Starts work that waits on disk, in fair turns. Memory holds a few ids of each queue, however long it is."""

import logging
from collections import Counter
from collections.abc import Awaitable, Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from aifu_server.concurrency.clock import Timer
from aifu_server.concurrency.tasks import Tasks
from aifu_server.model.errors import AifuError

_READ_AHEAD = 32
_PAUSE_SECONDS = 1

log = logging.getLogger("aifu.jobs")


class SlotGroup(NamedTuple):
    """Names a number of slots that several queues share. An item holds one while it runs."""

    name: Hashable
    slots: int


class WorkQueue(NamedTuple):
    """Names a queue on disk, whose items start in order."""

    group: SlotGroup
    tenant: Hashable
    """The tenants of a group take turns."""
    key: tuple[str, str]
    """What finds its items on disk."""


@dataclass(slots=True)
class _Prefetched:
    ids: dict[str, None] = field(default_factory=dict)
    """The queue's first items that are not running, in order."""
    more: bool = False
    """The disk may have further items that are due."""


@dataclass(slots=True)
class _GroupState:
    waiting: dict[Hashable, dict[WorkQueue, _Prefetched]] = field(default_factory=dict)
    """By tenant, with the one that has waited longest first."""
    running: set[str] = field(default_factory=set)
    by_tenant: Counter[Hashable] = field(default_factory=Counter)
    by_queue: Counter[WorkQueue] = field(default_factory=Counter)


class FairScheduler:
    """Gives each free slot to the tenant that has the fewest items running."""

    def __init__(
        self,
        tasks: Tasks,
        peek: Callable[[str, str, int], Awaitable[Sequence[tuple[str, float]]]],
        work: Callable[[str], Awaitable[bool | None]],
        admits: Callable[[int, int, int], bool] = lambda in_group, of_tenant, of_queue: True,
        now: Callable[[], float] | None = None,
    ) -> None:
        """`peek` returns a queue's first ids, and the Unix time at which each is due.

        `work` must take its item out of the queue or make it due later, and may get one that is no longer due. It may
        return True if the item has left the queue, which saves a read.
        `admits` gets the numbers of running items, and may hold a further one back.
        `now` gives the time by which items are due. By default it does not follow changes of the wall clock.
        """
        self._tasks = tasks
        self._clock = tasks.clock
        self._now = now or tasks.clock.steady
        self._peek = peek
        self._work = work
        self._admits = admits
        self._groups: dict[SlotGroup, _GroupState] = {}
        self._timers: dict[WorkQueue, tuple[float, Timer]] = {}
        self._dirty: dict[SlotGroup, None] = {}
        """The groups in which something may be able to start, in order."""
        self._dispatching = False

    def notify(self, queue: WorkQueue, due: float = 0, *, new: str | None = None) -> None:
        """Tells the scheduler that the queue may have an item on disk that is due at that time.

        Naming a `new` item at the queue's end saves a read, unless many are waiting.
        """
        if (delay := due - self._now()) <= 0:
            state = self._groups.get(queue.group) or self._groups.setdefault(queue.group, _GroupState())
            prefetched = state.waiting.setdefault(queue.tenant, {}).setdefault(queue, _Prefetched())
            if new is None or prefetched.more or len(prefetched.ids) >= _READ_AHEAD:
                prefetched.more = True
            elif new not in state.running:  # a read may have found it first
                prefetched.ids[new] = None
            self._wake(queue.group)
        elif queue not in self._timers or due < self._timers[queue][0]:
            if queue in self._timers:
                self._timers[queue][1].cancel()
            self._timers[queue] = due, self._clock.call_later(delay, self._on_timer, queue)

    def _wake(self, group: SlotGroup) -> None:
        self._dirty[group] = None
        if not self._dispatching:
            self._dispatching = True
            self._tasks.spawn(self._dispatch())

    def _on_timer(self, queue: WorkQueue) -> None:
        del self._timers[queue]
        self.notify(queue)

    async def _dispatch(self) -> None:
        """Takes one step for each dirty group in turn, until none is left."""
        try:
            while self._dirty and not self._tasks.closing:
                group = next(iter(self._dirty))
                del self._dirty[group]
                state = self._groups[group]
                if len(state.running) < group.slots and (queue := self._choose(state)):
                    self._dirty[group] = None
                    await self._step(state, queue)
                elif not state.waiting and not state.running:
                    del self._groups[group]
        finally:
            self._dispatching = False

    def _choose(self, state: _GroupState) -> WorkQueue | None:
        """Returns a queue of the tenant with the fewest running. In plain rotation, slow work would get every slot."""
        best, fewest = None, 0
        for tenant, queues in state.waiting.items():
            running = state.by_tenant[tenant]
            if (best is None or running < fewest) and self._admits(len(state.running), running, 0):
                for queue in queues:
                    if self._admits(len(state.running), running, state.by_queue[queue]):
                        best, fewest = queue, running
                        break
            if best is not None and not fewest:
                break
        return best

    async def _step(self, state: _GroupState, queue: WorkQueue) -> None:
        """Starts the queue's next item, or reads more ids. Forgets a queue that has no more."""
        queues = state.waiting[queue.tenant]
        prefetched = queues[queue]
        if prefetched.ids:
            del prefetched.ids[item := next(iter(prefetched.ids))]
            state.running.add(item)
            state.by_tenant[queue.tenant] += 1
            state.by_queue[queue] += 1
            queues[queue] = queues.pop(queue)  # both go to the back
            state.waiting[queue.tenant] = state.waiting.pop(queue.tenant)
            self._tasks.spawn(self._run(state, queue, item))
        elif prefetched.more:
            await self._read(state, queue, prefetched)
        if not (prefetched.ids or prefetched.more):
            del queues[queue]
            if not queues:
                del state.waiting[queue.tenant]

    async def _read(self, state: _GroupState, queue: WorkQueue, prefetched: _Prefetched) -> None:
        prefetched.more = False  # now, since a notification may come during the read
        try:
            rows = await self._peek(*queue.key, most := state.by_queue[queue] + _READ_AHEAD)
        except AifuError as error:
            log.warning("Queued work must wait. %s", error.detail)
            rows = [("", self._now() + _PAUSE_SECONDS)]
        now = self._now()
        found = dict.fromkeys(item for item, due in rows if due <= now and item not in state.running)
        if found and len(rows) == most:  # those that were named meanwhile come after others on disk
            prefetched.ids, prefetched.more = found, True
        else:
            prefetched.ids = found | prefetched.ids
        if later := [due for _, due in rows if due > now]:
            self.notify(queue, later[0])

    async def _run(self, state: _GroupState, queue: WorkQueue, item: str) -> None:
        has_left = None
        try:
            has_left = await self._work(item)
        except Exception as error:
            log.warning("Queued work will be tried again. %s", error, exc_info=not isinstance(error, AifuError))
            await self._clock.sleep(_PAUSE_SECONDS)
        finally:
            state.running.remove(item)
            _count_down(state.by_tenant, queue.tenant)
            _count_down(state.by_queue, queue)
            if not self._tasks.closing:
                self._wake(queue.group)
                if not has_left:
                    self.notify(queue)


def _count_down(counts: Counter[Any], key: Hashable) -> None:
    counts[key] -= 1
    if not counts[key]:
        del counts[key]
