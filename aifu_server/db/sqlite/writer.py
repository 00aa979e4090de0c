"""The one thread that writes. It commits whatever is waiting in one transaction."""

import asyncio
import logging
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from queue import Empty, SimpleQueue

from aifu_server.db.sqlite.space import Space
from aifu_server.db.sqlite.statements import Statement, joined
from aifu_server.model.errors import AifuError, DiskFull, Unavailable

_RETRY_SECONDS = 0.5
_TIDY_SECONDS = 1
_BREATHER_SECONDS = 0.02

log = logging.getLogger("aifu.state")


@dataclass(slots=True, eq=False)
class Write:
    lane: object
    """Writes of one lane commit in order. One lane never waits for another."""
    statements: Sequence[Statement]
    """All or none."""
    done: Callable[[AifuError | None], None] | None = None
    refusable: bool = True
    """A client waits and can be told no. Any other write is retried until it commits."""
    grows: int = 0
    """About how many bytes it adds. It is refused, or else held, when the disk is nearly full."""
    pieces: deque[Statement] = field(default_factory=deque)
    """Large statements that go first, one to a transaction, so that small writes pass between them."""
    voids: bool = False
    """The lane's owner is gone for good, so the pieces that still wait in it need not be written."""


class Writer:
    def __init__(self, connection: sqlite3.Connection, file: Path) -> None:
        self.trouble: AifuError | None = None
        """Why writing fails at present, if it does."""
        self._connection = connection
        self._space = Space(connection, file)
        self._loop = asyncio.get_running_loop()
        self._outgoing: list[Write] = []
        self._queue: SimpleQueue[list[Write] | None] = SimpleQueue()
        self._slow: dict[object, deque[Write]] = {}
        """Lanes behind a large write, taking turns."""
        self._stuck: dict[object, deque[Write]] = {}
        """Lanes behind a write that failed and must be tried again."""
        self._retry_at = 0.0
        self._answers: list[tuple[Write, AifuError | None]] = []
        self._tidy_at = 0.0
        self._cramped = False
        """A write has failed since space was last given back."""
        self._thread = threading.Thread(target=self._work, name="aifu-writer", daemon=True)
        self._thread.start()

    def submit(self, write: Write) -> None:
        """Call this on the loop. `done` is called there too, and no cancellation can reach the write."""
        if not self._outgoing:
            self._loop.call_soon(self._hand_over)
        self._outgoing.append(write)

    def _hand_over(self) -> None:
        writes, self._outgoing = self._outgoing, []
        self._queue.put(writes)

    async def close(self) -> None:
        """Commits what is waiting, as far as it can."""
        self._hand_over()
        self._queue.put(None)
        await asyncio.to_thread(self._thread.join)

    def _work(self) -> None:
        closing = False
        quiet: float | None = _TIDY_SECONDS  # how long without a write until it tidies
        while not closing or self._slow:
            batch: list[Write] = []
            try:
                writes = self._queue.get(timeout=0 if self._slow else _RETRY_SECONDS if self.trouble else quiet)
                while writes is not None:
                    for write in writes:
                        self._sort(write, batch)
                    writes = self._queue.get_nowait()
                closing = True
            except Empty:
                pass
            if self._stuck and time.monotonic() >= self._retry_at:
                self._slow |= self._stuck
                self._stuck = {}
            if not (batch or self._slow or self._answers):
                quiet = _BREATHER_SECONDS if self._tidy() else None
                continue
            if batch or self._slow:
                self._commit(batch)
            if self._answers:
                answers, self._answers = self._answers, []
                self._loop.call_soon_threadsafe(_answer, answers)
            quiet = _TIDY_SECONDS
            # Clients that keep retrying leave no quiet moment, just when space is needed most.
            if time.monotonic() >= self._tidy_at:
                self._tidy_at = time.monotonic() + _TIDY_SECONDS
                if self._cramped or self._space.wasteful():
                    self._tidy()
        self._connection.close()

    def _sort(self, write: Write, batch: list[Write]) -> None:
        if write.voids:
            for earlier in (*self._slow.get(write.lane, ()), *self._stuck.get(write.lane, ())):
                earlier.pieces.clear()
                earlier.grows = 0
        if write.lane in self._stuck:
            self._hold(write, self.trouble or _disk_full())
        elif write.pieces or write.lane in self._slow:
            self._slow.setdefault(write.lane, deque()).append(write)
        else:
            batch.append(write)

    def _hold(self, write: Write, why: AifuError) -> None:
        if write.refusable:
            self._answers.append((write, why))
        else:
            self._stuck.setdefault(write.lane, deque()).append(write)

    def _commit(self, batch: list[Write]) -> None:
        """Adds one piece of one slow lane to the batch, with the writes that it was holding up."""
        large, grows = None, 0
        if self._slow:
            lane = next(iter(self._slow))
            waiting = self._slow.pop(lane)
            if waiting[0].pieces:
                large = waiting[0]
            while waiting and len(waiting[0].pieces) == (1 if waiting[0] is large else 0):
                batch.append(waiting.popleft())
            if waiting:
                self._slow[lane] = waiting
        statements = [large.pieces[0]] if large else []
        for write in batch:
            statements += write.statements
            grows += write.grows
        if self._try(statements, grows + (large.grows if large else 0), accepted=False) is None:
            if large:
                _advance(large)
            self._answers += [(write, None) for write in batch]
            if self.trouble and not self._slow:
                self._see_if_mended()
            return
        # Each on its own, since most may well fit.
        self._cramped = True
        behind = [write for lane in list(self._slow) for write in self._slow.pop(lane)]
        for write in batch + behind:
            error = (self.trouble or _disk_full()) if write.lane in self._stuck else self._try_alone(write)
            if error is None:
                self._answers.append((write, None))
            else:
                self._hold(write, error)
        self._retry_at = time.monotonic() + _RETRY_SECONDS
        if self.trouble is None and (self._stuck or self._space.exhausted()):
            self._note(_disk_full())

    def _try_alone(self, write: Write) -> AifuError | None:
        while write.pieces:
            if error := self._try([write.pieces[0]], write.grows, not write.refusable):
                return error
            _advance(write)
        return self._try(write.statements, write.grows, not write.refusable)

    def _try(self, statements: Sequence[Statement], grows: int, accepted: bool) -> AifuError | None:
        if not self._space.has_room(grows, accepted):
            return _disk_full()
        execute = self._connection.execute
        try:
            execute("BEGIN IMMEDIATE")
            for sql, parameters in joined(statements):
                execute(sql, parameters)
            execute("COMMIT")
        except Exception as error:
            with suppress(sqlite3.Error):  # a full disk may have rolled it back already
                execute("ROLLBACK")
            full = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL
            self._note(_disk_full() if full else Unavailable(f"The server cannot write its state ({error})."))
            return self.trouble
        return None

    def _see_if_mended(self) -> None:
        if not self._stuck and not self._space.exhausted():
            self._note(None)

    def _note(self, trouble: AifuError | None) -> None:
        if (trouble is None) != (self.trouble is None):
            log.log(logging.ERROR if trouble else logging.INFO, "%s", trouble or "The state can be written again.")
        self.trouble = trouble

    def _tidy(self) -> bool:
        """Gives freed space back. True if there is more to give."""
        more = self._space.give_back()
        self._cramped = self._cramped and more
        if isinstance(self.trouble, DiskFull) and not self._slow:
            self._see_if_mended()
        return more


def _advance(write: Write) -> None:
    """Its first piece is on disk."""
    write.grows -= write.grows // len(write.pieces)
    write.pieces.popleft()


def _disk_full() -> DiskFull:
    return DiskFull("The server's disk is full, so this was not accepted. Send it again once there is room.")


def _answer(answers: list[tuple[Write, AifuError | None]]) -> None:
    for write, error in answers:
        try:
            if write.done:
                write.done(error)
        except Exception:
            log.exception("A callback failed")
