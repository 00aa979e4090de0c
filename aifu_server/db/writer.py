"""Decides which writes commit together, in which order, and what happens to those that fail."""

import logging
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Sequence

from aifu_server.db.backend import Statement, Write, log
from aifu_server.model.errors import AifuError, DiskFull, Unavailable

RETRY_SECONDS = 0.5

Answers = list[tuple[Write, AifuError | None]]


class Writer(ABC):
    """Commits all the writes that are waiting in one transaction. If that fails, it tries each on its own."""

    def __init__(self) -> None:
        self.trouble: AifuError | None = None
        """Why writing fails at present, if it does."""
        self._chunked: dict[object, deque[Write]] = {}
        """By key, a write with chunks and the writes behind it. The keys take turns."""
        self._retrying: dict[object, deque[Write]] = {}
        """By key, a write that has failed and must be tried again, and the writes behind it."""
        self._retry_at = 0.0
        self._answers: Answers = []

    @abstractmethod
    def submit(self, write: Write) -> None:
        """Queues a write, on the loop."""

    @abstractmethod
    async def _try(self, statements: Sequence[Statement], size: int, accepted: bool) -> AifuError | None:
        """Runs one transaction, and returns why it failed, if it did. `accepted` work may use the disk's reserve."""

    def _exhausted(self) -> bool:
        """Tells whether no new work fits on the disk, however small."""
        return False

    async def _step(self, writes: Iterable[Write]) -> Answers | None:
        """Takes new writes and commits what it can at once. Returns the outcomes, or None if it had nothing to do."""
        batch: list[Write] = []
        for write in writes:
            self._route(write, batch)
        if self._retrying and time.monotonic() >= self._retry_at:
            self._chunked |= self._retrying
            self._retrying = {}
        if batch or self._chunked:
            await self._commit(batch)
        elif not self._answers:
            return None
        answers, self._answers = self._answers, []
        return answers

    def _route(self, write: Write, batch: list[Write]) -> None:
        if write.discards_pending:
            for earlier in (*self._chunked.get(write.key, ()), *self._retrying.get(write.key, ())):
                earlier.chunks.clear()
                earlier.size = 0
        if write.key in self._retrying:
            self._fail_or_retry(write, self.trouble or disk_full())
        elif write.chunks or write.key in self._chunked:
            self._chunked.setdefault(write.key, deque()).append(write)
        else:
            batch.append(write)

    def _fail_or_retry(self, write: Write, why: AifuError) -> None:
        if write.fail_fast or not isinstance(why, Unavailable):
            self._answers.append((write, why))
        else:
            self._retrying.setdefault(write.key, deque()).append(write)

    async def _commit(self, batch: list[Write]) -> None:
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
        if await self._try(statements, size + (large.size if large else 0), accepted=False) is None:
            if large:
                _chunk_written(large)
            self._answers += [(write, None) for write in batch]
            if self.trouble and not self._chunked:
                self._check_recovery()
            return
        # Each on its own, since most may well fit.
        behind = [write for key in list(self._chunked) for write in self._chunked.pop(key)]
        for write in batch + behind:
            error = (self.trouble or disk_full()) if write.key in self._retrying else await self._try_alone(write)
            if error is None:
                self._answers.append((write, None))
            else:
                self._fail_or_retry(write, error)
        self._retry_at = time.monotonic() + RETRY_SECONDS
        if self.trouble is None and (self._retrying or self._exhausted()):
            self._set_trouble(disk_full())

    async def _try_alone(self, write: Write) -> AifuError | None:
        while write.chunks:
            if error := await self._try([write.chunks[0]], write.size, not write.fail_fast):
                return error
            _chunk_written(write)
        return await self._try(write.statements, write.size, not write.fail_fast)

    def _check_recovery(self) -> None:
        if not self._retrying and not self._exhausted():
            self._set_trouble(None)

    def _set_trouble(self, trouble: AifuError | None) -> None:
        if (trouble is None) != (self.trouble is None):
            log.log(logging.ERROR if trouble else logging.INFO, "%s", trouble or "The state can be written again.")
        self.trouble = trouble

    def _failed(self, error: Exception, *, may_pass: bool, full: bool) -> AifuError | None:
        """Returns what a failed transaction's writes are told, and notes trouble that may pass."""
        if not may_pass:
            log.error("A write was refused for good", exc_info=error)  # the fault is in it, not in the database
            return AifuError("The server could not store this; its log has the details.")
        self._set_trouble(disk_full() if full else Unavailable(f"The server cannot write its state ({error})."))
        return self.trouble


def _chunk_written(write: Write) -> None:
    write.size -= write.size // len(write.chunks)
    write.chunks.popleft()


def disk_full() -> DiskFull:
    return DiskFull("The server's disk is full, so this was not accepted. Send it again once there is room.")


def answer(answers: Answers) -> None:
    """Tells each write its outcome. It runs on the loop."""
    for write, error in answers:
        try:
            if write.done:
                write.done(error)
        except Exception:
            log.exception("A callback failed")
