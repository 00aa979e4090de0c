"""Writes to the journal on one thread."""

import asyncio
import logging
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue

from aifu_server.db.backend import Statement, Write
from aifu_server.db.sqlite.queries import to_sql
from aifu_server.db.sqlite.space import Space
from aifu_server.model.errors import AifuError, DiskFull, Unavailable

_RETRY_SECONDS = 0.5
_VACUUM_SECONDS = 1
_VACUUM_PAUSE_SECONDS = 0.02

log = logging.getLogger("aifu.state")


class Writer:
    """Commits all the writes that are waiting in one transaction. If that fails, it tries each on its own.

    `submit` and `close` run on the loop. All else runs on the writer's thread, which alone sets `trouble`.
    """

    def __init__(self, connection: sqlite3.Connection, file: Path, queries: Mapping[str, str]) -> None:
        self.trouble: AifuError | None = None
        """Why writing fails at present, if it does."""
        self._connection = connection
        self._queries = queries
        self._space = Space(connection, file)
        self._loop = asyncio.get_running_loop()
        self._outgoing: list[Write] = []
        self._queue: SimpleQueue[list[Write] | None] = SimpleQueue()
        self._chunked: dict[object, deque[Write]] = {}
        """By key, a write with chunks and the writes behind it. The keys take turns."""
        self._retrying: dict[object, deque[Write]] = {}
        """By key, a write that has failed and must be tried again, and the writes behind it."""
        self._retry_at = 0.0
        self._answers: list[tuple[Write, AifuError | None]] = []
        self._vacuum_at = 0.0
        self._needs_vacuum = False
        """A write has failed since the last vacuum."""
        self._thread = threading.Thread(target=self._work, name="aifu-writer", daemon=True)
        self._thread.start()

    def submit(self, write: Write) -> None:
        """Queues the write. The writes of one iteration of the loop reach the thread together."""
        if not self._outgoing:
            self._loop.call_soon(self._send_to_thread)
        self._outgoing.append(write)

    def _send_to_thread(self) -> None:
        writes, self._outgoing = self._outgoing, []
        self._queue.put(writes)

    async def close(self) -> None:
        """Commits what is waiting, as far as it can."""
        self._send_to_thread()
        self._queue.put(None)
        await asyncio.to_thread(self._thread.join)

    def _work(self) -> None:
        closing = False
        quiet: float | None = _VACUUM_SECONDS  # how long without a write until a vacuum
        while not closing or self._chunked:
            batch: list[Write] = []
            try:
                writes = self._queue.get(timeout=0 if self._chunked else _RETRY_SECONDS if self.trouble else quiet)
                while writes is not None:
                    for write in writes:
                        self._route(write, batch)
                    writes = self._queue.get_nowait()
                closing = True
            except Empty:
                pass
            if self._retrying and time.monotonic() >= self._retry_at:
                self._chunked |= self._retrying
                self._retrying = {}
            if not (batch or self._chunked or self._answers):
                quiet = _VACUUM_PAUSE_SECONDS if self._vacuum() else None
                continue
            if batch or self._chunked:
                self._commit(batch)
            if self._answers:
                answers, self._answers = self._answers, []
                self._loop.call_soon_threadsafe(_answer, answers)
            quiet = _VACUUM_SECONDS
            # Clients that keep retrying leave no quiet moment, just when space is needed most.
            if time.monotonic() >= self._vacuum_at:
                self._vacuum_at = time.monotonic() + _VACUUM_SECONDS
                if self._needs_vacuum or self._space.wasteful():
                    self._vacuum()
        self._connection.close()

    def _route(self, write: Write, batch: list[Write]) -> None:
        if write.discards_pending:
            for earlier in (*self._chunked.get(write.key, ()), *self._retrying.get(write.key, ())):
                earlier.chunks.clear()
                earlier.size = 0
        if write.key in self._retrying:
            self._fail_or_retry(write, self.trouble or _disk_full())
        elif write.chunks or write.key in self._chunked:
            self._chunked.setdefault(write.key, deque()).append(write)
        else:
            batch.append(write)

    def _fail_or_retry(self, write: Write, why: AifuError) -> None:
        if write.fail_fast or not isinstance(why, Unavailable):
            self._answers.append((write, why))
        else:
            self._retrying.setdefault(write.key, deque()).append(write)

    def _commit(self, batch: list[Write]) -> None:
        """Commits the batch with one chunk of one key. After a write's last chunk, the writes behind it join too."""
        large, size = None, 0
        if self._chunked:
            key = next(iter(self._chunked))
            waiting = self._chunked.pop(key)
            if waiting[0].chunks:
                large = waiting[0]
            while waiting and len(waiting[0].chunks) == (1 if waiting[0] is large else 0):
                batch.append(waiting.popleft())
            if waiting:
                self._chunked[key] = waiting
        statements = [large.chunks[0]] if large else []
        for write in batch:
            statements += write.statements
            size += write.size
        if self._try(statements, size + (large.size if large else 0), accepted=False) is None:
            if large:
                _chunk_written(large)
            self._answers += [(write, None) for write in batch]
            if self.trouble and not self._chunked:
                self._check_recovery()
            return
        # Each on its own, since most may well fit.
        self._needs_vacuum = True
        behind = [write for key in list(self._chunked) for write in self._chunked.pop(key)]
        for write in batch + behind:
            error = (self.trouble or _disk_full()) if write.key in self._retrying else self._try_alone(write)
            if error is None:
                self._answers.append((write, None))
            else:
                self._fail_or_retry(write, error)
        self._retry_at = time.monotonic() + _RETRY_SECONDS
        if self.trouble is None and (self._retrying or self._space.exhausted()):
            self._set_trouble(_disk_full())

    def _try_alone(self, write: Write) -> AifuError | None:
        while write.chunks:
            if error := self._try([write.chunks[0]], write.size, not write.fail_fast):
                return error
            _chunk_written(write)
        return self._try(write.statements, write.size, not write.fail_fast)

    def _try(self, statements: Sequence[Statement], size: int, accepted: bool) -> AifuError | None:
        if not self._space.has_room(size, accepted):
            return _disk_full()
        execute = self._connection.execute
        try:
            execute("BEGIN IMMEDIATE")
            for sql, parameters in to_sql(self._queries, statements):
                execute(sql, parameters)
            execute("COMMIT")
        except Exception as error:
            with suppress(sqlite3.Error):  # a full disk may have rolled it back already
                execute("ROLLBACK")
            if (
                not isinstance(error, sqlite3.OperationalError | MemoryError)
                and type(error) is not sqlite3.DatabaseError
            ):
                log.error("A write was refused for good", exc_info=error)  # the fault is in it, not in the disk
                return AifuError("The server could not store this; its log has the details.")
            full = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL
            self._set_trouble(_disk_full() if full else Unavailable(f"The server cannot write its state ({error})."))
            return self.trouble
        return None

    def _check_recovery(self) -> None:
        if not self._retrying and not self._space.exhausted():
            self._set_trouble(None)

    def _set_trouble(self, trouble: AifuError | None) -> None:
        if (trouble is None) != (self.trouble is None):
            log.log(logging.ERROR if trouble else logging.INFO, "%s", trouble or "The state can be written again.")
        self.trouble = trouble

    def _vacuum(self) -> bool:
        """Shrinks the file for a moment. Returns True if there is more to free."""
        more = self._space.vacuum()
        self._needs_vacuum = self._needs_vacuum and more
        if isinstance(self.trouble, DiskFull) and not self._chunked:
            self._check_recovery()
        return more


def _chunk_written(write: Write) -> None:
    write.size -= write.size // len(write.chunks)
    write.chunks.popleft()


def _disk_full() -> DiskFull:
    return DiskFull("The server's disk is full, so this was not accepted. Send it again once there is room.")


def _answer(answers: list[tuple[Write, AifuError | None]]) -> None:
    for write, error in answers:
        try:
            if write.done:
                write.done(error)
        except Exception:
            log.exception("A callback failed")
