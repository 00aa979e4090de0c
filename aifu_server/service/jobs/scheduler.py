"""Takes work that waits on disk in fair turns. Memory holds a few ids for each lane, however long it is."""

import asyncio
import logging
import time
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from aifu_server.engine.calls.runtime import Runtime
from aifu_server.model.errors import AifuError

_READ_AHEAD = 32
_PAUSE_SECONDS = 1

log = logging.getLogger("aifu.jobs")


class Pool(NamedTuple):
    name: Hashable
    slots: int


class Lane(NamedTuple):
    """Its items start in order."""

    pool: Pool
    party: Hashable
    """Who takes turns with whom."""
    key: tuple[str, str]
    """What finds its items on disk."""


@dataclass(slots=True)
class _Queue:
    ids: deque[str] = field(default_factory=deque)
    offers: int = 0


@dataclass(slots=True)
class _Turns:
    waiting: dict[Hashable, dict[Lane, _Queue]] = field(default_factory=dict)
    """By party, the one that has waited longest first."""
    taken: set[str] = field(default_factory=set)
    parties: Counter[Hashable] = field(default_factory=Counter)
    lanes: Counter[Lane] = field(default_factory=Counter)


class Backlog:
    def __init__(
        self,
        runtime: Runtime,
        peek: Callable[[str, str, int], Awaitable[Sequence[tuple[str, float]]]],
        work: Callable[[str], Awaitable[None]],
        admits: Callable[[int, int, int], bool] = lambda pool, party, lane: True,
    ) -> None:
        """`peek` gives a lane's first ids and when each is due. `work` must take its item out or make it due later,
        and may be given one that is no longer due. `admits` is told how many are under way, and may say no.
        """
        self._runtime = runtime
        self._peek = peek
        self._work = work
        self._admits = admits
        self._pools: dict[Pool, _Turns] = {}
        self._timers: dict[Lane, tuple[float, asyncio.TimerHandle]] = {}
        self._stirred: dict[Pool, None] = {}
        self._pumping = False

    def offer(self, lane: Lane, due: float = 0) -> None:
        """The lane may have an item on disk that is due then."""
        if (delay := due - time.time()) <= 0:
            turns = self._pools.get(lane.pool) or self._pools.setdefault(lane.pool, _Turns())
            turns.waiting.setdefault(lane.party, {}).setdefault(lane, _Queue()).offers += 1
            self._stirred[lane.pool] = None
            if not self._pumping:
                self._pumping = True
                self._runtime.tasks.spawn(self._pump())
        elif lane not in self._timers or due < self._timers[lane][0]:
            if lane in self._timers:
                self._timers[lane][1].cancel()
            self._timers[lane] = due, self._runtime.loop.call_later(delay, self._ring, lane)

    def _ring(self, lane: Lane) -> None:
        del self._timers[lane]
        self.offer(lane)

    async def _pump(self) -> None:
        """One step for each pool in turn."""
        try:
            while self._stirred and not self._runtime.tasks.closing:
                pool = next(iter(self._stirred))
                del self._stirred[pool]
                turns = self._pools[pool]
                if len(turns.taken) < pool.slots and (lane := self._choose(turns)):
                    self._stirred[pool] = None
                    await self._step(turns, lane)
                elif not turns.waiting and not turns.taken:
                    del self._pools[pool]
        finally:
            self._pumping = False

    def _choose(self, turns: _Turns) -> Lane | None:
        """The party with the fewest under way. Plain rotation would let slow work gather every slot in the end."""
        best, fewest = None, 0
        for party, lanes in turns.waiting.items():
            busy = turns.parties[party]
            if best is None or busy < fewest:
                for lane in lanes:
                    if self._admits(len(turns.taken), busy, turns.lanes[lane]):
                        best, fewest = lane, busy
                        break
            if best is not None and not fewest:
                break
        return best

    async def _step(self, turns: _Turns, lane: Lane) -> None:
        """Starts the lane's next item, or else reads on, or else forgets the lane."""
        lanes = turns.waiting[lane.party]
        queue = lanes[lane]
        if queue.ids:
            item = queue.ids.popleft()
            turns.taken.add(item)
            turns.parties[lane.party] += 1
            turns.lanes[lane] += 1
            lanes[lane] = lanes.pop(lane)
            turns.waiting[lane.party] = turns.waiting.pop(lane.party)
            self._runtime.tasks.spawn(self._see_to(turns, lane, item))
            return
        offers = queue.offers
        try:
            rows = await self._peek(*lane.key, turns.lanes[lane] + _READ_AHEAD)
        except AifuError as error:
            log.warning("Queued work must wait. %s", error.detail)
            rows = [("", time.time() + _PAUSE_SECONDS)]
        now = time.time()
        queue.ids.extend(item for item, due in rows if due <= now and item not in turns.taken)
        if not queue.ids and queue.offers == offers:  # else something came after the read began
            del lanes[lane]
            if not lanes:
                del turns.waiting[lane.party]
            if later := [due for _, due in rows if due > now]:
                self.offer(lane, later[0])

    async def _see_to(self, turns: _Turns, lane: Lane, item: str) -> None:
        try:
            await self._work(item)
        except Exception as error:
            log.warning("Queued work will be tried again. %s", error, exc_info=not isinstance(error, AifuError))
            await asyncio.sleep(_PAUSE_SECONDS)
        finally:
            turns.taken.remove(item)
            turns.parties -= Counter([lane.party])
            turns.lanes -= Counter([lane])
            if not self._runtime.tasks.closing:
                self.offer(lane)
