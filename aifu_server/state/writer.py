"""The one thread that writes. It commits whatever is waiting in one transaction."""

import asyncio
import logging
import shutil
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from aifu_server.model.errors import AifuError, DiskFull, Unavailable

Statement = tuple[str, Sequence[Any]]

_RETRY_SECONDS = 0.5
_TIDY_AFTER_SECONDS = 1
_RESERVE = 32 << 20
"""Kept free, so that reads, stops and deletes can still commit and make room."""
_RECHECK_BYTES = 1 << 18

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
    """About how many bytes of new work it adds. New work is refused when the disk is nearly full."""
    pieces: deque[Statement] = field(default_factory=deque)
    """Large statements that go first, one to a transaction, so that small writes pass between them."""


class Writer:
    def __init__(self, connection: sqlite3.Connection, folder: Path) -> None:
        self.trouble: AifuError | None = None
        """Why writing fails at present, if it does."""
        self._connection = connection
        self._folder = folder
        self._loop = asyncio.get_running_loop()
        self._outgoing: list[Write] = []
        self._queue: SimpleQueue[list[Write] | None] = SimpleQueue()
        self._slow: dict[object, deque[Write]] = {}
        """Lanes behind a large write, taking turns."""
        self._stuck: dict[object, deque[Write]] = {}
        """Lanes behind a write that failed and must be tried again."""
        self._retry_at = 0.0
        self._answers: list[tuple[Write, AifuError | None]] = []
        self._unchecked = _RECHECK_BYTES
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
        closing, untidy = False, True
        while not closing or self._slow:
            patience = 0 if self._slow else _RETRY_SECONDS if self.trouble else _TIDY_AFTER_SECONDS if untidy else None
            batch: list[Write] = []
            try:
                writes = self._queue.get(timeout=patience)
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
            if batch or self._slow:
                self._commit(batch)
                untidy = True
            elif not self._answers:
                untidy = self._tidy()
            if self._answers:
                answers, self._answers = self._answers, []
                self._loop.call_soon_threadsafe(_answer, answers)
        self._connection.close()

    def _sort(self, write: Write, batch: list[Write]) -> None:
        if write.grows and write.refusable and not self._has_room(write.grows):
            self._answers.append((write, _disk_full()))
        elif write.lane in self._stuck:
            self._hold(write)
        elif write.pieces or write.lane in self._slow:
            self._slow.setdefault(write.lane, deque()).append(write)
        else:
            batch.append(write)

    def _hold(self, write: Write) -> None:
        if write.refusable:
            self._answers.append((write, self.trouble or _disk_full()))
        else:
            self._stuck.setdefault(write.lane, deque()).append(write)

    def _has_room(self, size: int) -> bool:
        self._unchecked += size
        if self._unchecked >= _RECHECK_BYTES:
            try:
                disk = shutil.disk_usage(self._folder)
            except OSError:
                return True  # the write itself will tell
            spare = disk.free - min(_RESERVE, disk.total // 4)
            if spare < 2 * size:  # once in the log, once in the file
                if spare < 0:
                    self._note(_disk_full())
                return False
            self._unchecked = 0
            if isinstance(self.trouble, DiskFull) and not self._stuck:
                self._note(None)
        return True

    def _commit(self, batch: list[Write]) -> None:
        """Adds one piece of one slow lane to the batch, with the writes that it was holding up."""
        piece = None
        if self._slow:
            lane = next(iter(self._slow))
            waiting = self._slow.pop(lane)
            if waiting[0].pieces:
                piece = waiting[0], waiting[0].pieces.popleft()
            while waiting and not waiting[0].pieces:
                batch.append(waiting.popleft())
            if waiting:
                self._slow[lane] = waiting
        statements = [statement for write in batch for statement in write.statements]
        if self._try([piece[1], *statements] if piece else statements):
            self._answers += [(write, None) for write in batch]
            return
        # Each on its own, since most may well fit.
        if piece:
            piece[0].pieces.appendleft(piece[1])
        behind = [write for lane in list(self._slow) for write in self._slow.pop(lane)]
        for write in batch + behind:
            if write.lane not in self._stuck and self._try_alone(write):
                self._answers.append((write, None))
            else:
                self._hold(write)
        self._retry_at = time.monotonic() + _RETRY_SECONDS

    def _try_alone(self, write: Write) -> bool:
        while write.pieces:
            if not self._try([write.pieces[0]]):
                return False
            write.pieces.popleft()
        return self._try(write.statements)

    def _try(self, statements: Sequence[Statement]) -> bool:
        execute = self._connection.execute
        try:
            execute("BEGIN IMMEDIATE")
            for sql, parameters in statements:
                execute(sql, parameters)
            execute("COMMIT")
        except Exception as error:
            if self._connection.in_transaction:  # a full disk may have rolled it back already
                self._connection.rollback()
            full = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL
            self._note(_disk_full() if full else Unavailable(f"The server cannot write its state ({error})."))
            return False
        if self.trouble and not self._stuck and not isinstance(self.trouble, DiskFull):
            self._note(None)
        return True

    def _note(self, trouble: AifuError | None) -> None:
        if (trouble is None) != (self.trouble is None):
            log.log(logging.ERROR if trouble else logging.INFO, "%s", trouble or "The state can be written again.")
        self.trouble = trouble

    def _tidy(self) -> bool:
        """In a quiet moment, gives freed space back. True if there is more to give."""
        try:
            self._connection.executescript("PRAGMA incremental_vacuum(8192)")
            # Not waiting for a backup that is reading: writes would queue up meanwhile.
            self._connection.executescript("PRAGMA busy_timeout = 0; PRAGMA wal_checkpoint(TRUNCATE)")
            more = bool(self._connection.execute("PRAGMA freelist_count").fetchone()[0])
        except sqlite3.Error:
            more = False
        if self.trouble and not self._stuck:
            self._has_room(_RECHECK_BYTES)
        return more


def _disk_full() -> DiskFull:
    return DiskFull("The server's disk is full, so this was not accepted. Send it again once there is room.")


def _answer(answers: list[tuple[Write, AifuError | None]]) -> None:
    for write, error in answers:
        try:
            if write.done:
                write.done(error)
        except Exception:
            log.exception("A callback failed")
