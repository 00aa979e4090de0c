"""Shares `[limits] memory_bytes` among all that the server holds for its clients, so that no owner can take it all."""

import asyncio
from collections import Counter, OrderedDict
from dataclasses import dataclass, field
from typing import Any

from aifu_server.concurrency.futures import resolve
from aifu_server.concurrency.signal import Signal
from aifu_server.model.errors import Busy

SMALL_BYTES = 1 << 14
"""A body or an answer of up to this size is not counted, since its connection's buffers are larger."""

_BYTES_PER_WAITER = 1 << 21
"""A request that waits has buffers too, so an owner may have one for each this much of the limit."""
_FEWEST_WAITERS = 32


@dataclass(slots=True)
class _Lane:
    """Holds an owner's requests, or its queued work. They wait apart, since a read may be what frees queued work."""

    holds: "OrderedDict[Hold, None]" = field(default_factory=OrderedDict)
    waiting: "OrderedDict[Hold, tuple[int, asyncio.Future[None]]]" = field(default_factory=OrderedDict)
    size: int = 0
    grants: int = 0


class Hold:
    """Counts the memory of one request, exchange or job. As a `with` block, it is released at the end."""

    __slots__ = ("_memory", "owner", "queued", "size", "unsent")

    def __init__(self, memory: "Memory", owner: str, queued: bool = False) -> None:
        self._memory = memory
        self.owner = owner
        self.queued = queued
        """It is for work that has been accepted, which waits as long as it must."""
        self.size = 0
        self.unsent = False

    def __enter__(self) -> "Hold":
        return self

    def __exit__(self, *error: object) -> None:
        self.release()

    async def grow(self, size: int) -> None:
        """Waits until there is room for this many more bytes. Raises `Busy` if a request would wait too long."""
        await self._memory.grow(self, size)

    def answer(self, size: int) -> None:
        """Counts an answer that exists already, in place of what it has counted so far."""
        self._memory.replace(self, size)

    def release(self) -> None:
        self._memory.release(self)


class Memory:
    """Counts queued payloads and holds by owner.

    An owner may have as much as is still free: one alone gets half, and some is always left for the next. Beyond that,
    its oldest hold may grow as long as all owners but the heaviest fit into the limit. So each owner makes progress.
    """

    def __init__(self, limit: int, patience: float) -> None:
        """A request is refused once its owner's requests have got no memory for `patience` seconds."""
        self.limit = limit
        self.used = 0
        self.queued = 0
        """The part of `used` that is payloads in queues."""
        self.congested: dict[str, Signal] = {}
        """The owners whose unsent answers take half of the limit, so that their calls wait. Each is fired after."""
        self._patience = patience
        self._used_by: Counter[str] = Counter()
        self._queued_by: Counter[str] = Counter()
        self._unsent_by: Counter[str] = Counter()
        self._lanes: dict[tuple[str, bool], _Lane] = {}
        self._blocked: dict[tuple[str, bool], _Lane] = {}
        self._of_tasks: dict[asyncio.Task[Any] | None, Hold] = {}

    def of_task(self, owner: str) -> Hold:
        """Returns the running task's hold, which is released when that task ends. A request's ends with its answer."""
        task = asyncio.current_task()
        assert task is not None
        if task not in self._of_tasks:
            self._of_tasks[task] = Hold(self, owner)
            task.add_done_callback(lambda _: self._of_tasks.pop(task).release())
        return self._of_tasks[task]

    def release_task(self) -> None:
        if self._of_tasks and (hold := self._of_tasks.get(asyncio.current_task())):
            hold.release()

    def may_queue(self, owner: str, size: int) -> bool:
        """Tells whether a payload that cannot leave memory fits. Others cannot take an owner's first eighth."""
        modest = self._queued_by[owner] + size <= self.limit // 8
        return self.queued + size <= self.limit or (modest and self._others_fit(owner, size))

    def count_queued(self, owner: str, size: int) -> None:
        self.queued += size
        self.used += size
        self._queued_by[owner] += size
        self._used_by[owner] += size
        if size < 0 and self._blocked:
            self._wake()

    def forget_queued(self) -> None:
        """Stops counting all queues, when a server that is no longer the primary has dropped them."""
        for owner, size in self._queued_by.items():
            self.count_queued(owner, -size)

    async def grow(self, hold: Hold, size: int) -> None:
        lane = self._lane_of(hold)
        if (hold.size or not lane.waiting) and self._may_grow(lane, hold, size):
            self._add(lane, hold, size)
            return
        try:
            if not hold.queued and len(lane.waiting) >= max(_FEWEST_WAITERS, self.limit // _BYTES_PER_WAITER):
                raise _full()
            granted = asyncio.get_running_loop().create_future()
            lane.waiting[hold] = size, granted
            self._blocked[hold.owner, hold.queued] = lane
            while not granted.done():
                grants = lane.grants
                await asyncio.wait([granted], timeout=None if hold.queued else self._patience)
                if lane.grants == grants:
                    raise _full()
        except BaseException:
            lane.waiting.pop(hold, None)
            if not hold.size:
                self.release(hold)
            self._wake()
            raise

    def replace(self, hold: Hold, size: int) -> None:
        self._add(self._lane_of(hold), hold, size - hold.size)
        if not hold.unsent:
            hold.unsent = True
            self._count_unsent(hold.owner, size)
        self._wake()

    def release(self, hold: Hold) -> None:
        lane = self._lanes.get(key := (hold.owner, hold.queued))
        if lane is None or hold not in lane.holds:
            return
        self._add(lane, hold, -hold.size)
        hold.unsent = False
        del lane.holds[hold]
        lane.waiting.pop(hold, None)
        if not lane.holds:
            del self._lanes[key]
        if not self._used_by[hold.owner]:
            del self._used_by[hold.owner]
        self._wake()

    def _lane_of(self, hold: Hold) -> _Lane:
        lane = self._lanes.setdefault((hold.owner, hold.queued), _Lane())
        lane.holds.setdefault(hold)
        return lane

    def _may_grow(self, lane: _Lane, hold: Hold, size: int) -> bool:
        own = self._used_by[hold.owner] + size
        if own <= self.limit - self.used:
            return True
        # Small holds that last long, as streams have, must not keep a large one from being first.
        first = hold is next(iter(lane.holds)) or (lane.size - hold.size <= self.limit // 8 and own <= self.limit)
        return first and (self.used - self.queued == hold.size or self._others_fit(hold.owner, size))

    def _others_fit(self, owner: str, size: int) -> bool:
        heaviest = max([self._used_by[owner] + size, *self._used_by.values()])
        return self.used + size - heaviest <= self.limit

    def _add(self, lane: _Lane, hold: Hold, size: int) -> None:
        hold.size += size
        lane.size += size
        self.used += size
        self._used_by[hold.owner] += size
        if hold.unsent:
            self._count_unsent(hold.owner, size)

    def _count_unsent(self, owner: str, size: int) -> None:
        self._unsent_by[owner] += size
        if self._unsent_by[owner] > self.limit // 2:
            self.congested.setdefault(owner, Signal())
        elif owner in self.congested:
            self.congested.pop(owner).fire()
        if not self._unsent_by[owner]:
            del self._unsent_by[owner]

    def _wake(self) -> None:
        for key, lane in list(self._blocked.items()):
            while lane.waiting and any(self._grant(lane, next(iter(each))) for each in (lane.holds, lane.waiting)):
                pass
            if not lane.waiting:
                del self._blocked[key]

    def _grant(self, lane: _Lane, hold: Hold) -> bool:
        if hold not in lane.waiting or not self._may_grow(lane, hold, lane.waiting[hold][0]):
            return False
        size, granted = lane.waiting.pop(hold)
        self._add(lane, hold, size)
        lane.grants += 1
        resolve(granted)
        return True


def _full() -> Busy:
    return Busy("The server is at [limits] memory_bytes, or this caller at its share of that. Send fewer at once.")
