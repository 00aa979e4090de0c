"""Writes to the journal's file, on a thread of its own."""

import asyncio
import re
import sqlite3
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from queue import Empty, SimpleQueue

from aifu_server.concurrency.futures import run_unsuspended
from aifu_server.concurrency.offload import in_thread
from aifu_server.db.backend import Statement, Write
from aifu_server.db.queries import QUERIES, gather_bulk
from aifu_server.db.sqlite.schema import MIGRATIONS
from aifu_server.db.sqlite.space import Space
from aifu_server.db.writer import RETRY_SECONDS, Writer, answer, disk_full
from aifu_server.model.errors import AifuError, DiskFull

_VACUUM_SECONDS = 1
_VACUUM_PAUSE_SECONDS = 0.02
_MOST_ROWS = 32


class SqliteWriter(Writer):
    """Commits writes, and shrinks the file in between. `submit` and `close` run on the loop, all else on its thread."""

    def __init__(self, connection: sqlite3.Connection, file: Path) -> None:
        super().__init__()
        self._connection = connection
        self._space = Space(connection, file)
        self._loop = asyncio.get_running_loop()
        self._outgoing: list[Write] = []
        self._queue: SimpleQueue[list[Write] | None] = SimpleQueue()
        self._needs_vacuum = False
        """A write has failed since the last vacuum."""
        self._thread = threading.Thread(target=self._work, name="aifu-writer", daemon=True)
        self._thread.start()

    def submit(self, write: Write) -> None:
        if not self._outgoing:  # the writes of one iteration of the loop reach the thread together
            self._loop.call_soon(self._send_to_thread)
        self._outgoing.append(write)

    def _send_to_thread(self) -> None:
        writes, self._outgoing = self._outgoing, []
        self._queue.put(writes)

    async def close(self) -> None:
        """Commits what is waiting, as far as it can."""
        self._send_to_thread()
        self._queue.put(None)
        await in_thread(self._thread.join)

    def _work(self) -> None:
        closing, vacuum_at = False, 0.0
        quiet: float | None = _VACUUM_SECONDS  # how long without a write until a vacuum
        while not closing or self._chunked:
            writes: list[Write] = []
            with suppress(Empty):
                more = self._queue.get(timeout=0 if self._chunked else RETRY_SECONDS if self.trouble else quiet)
                while more is not None:
                    writes += more
                    more = self._queue.get_nowait()
                closing = True
            if (answers := run_unsuspended(self._step(writes))) is None:
                quiet = _VACUUM_PAUSE_SECONDS if self._vacuum() else None
                continue
            if answers:
                self._loop.call_soon_threadsafe(answer, answers)
            quiet = _VACUUM_SECONDS
            # Clients that keep retrying leave no quiet moment, just when space is needed most.
            if time.monotonic() >= vacuum_at:
                vacuum_at = time.monotonic() + _VACUUM_SECONDS
                if self._needs_vacuum or self._space.wasteful():
                    self._vacuum()
        self._connection.close()

    async def _try(self, statements: Sequence[Statement], size: int, accepted: bool) -> AifuError | None:
        if not self._space.has_room(size, accepted):
            self._needs_vacuum = True
            return disk_full()
        execute = self._connection.execute
        try:
            plain, bulk = gather_bulk(statements)
            execute("BEGIN IMMEDIATE")
            if self.trouble:  # only a transaction that writes a page shows that it is over
                execute(f"PRAGMA user_version = {len(MIGRATIONS)}")
            for name, parameters in plain:
                sql, names = _by_position(QUERIES[name])
                execute(sql, [parameters[each] for each in names])
            for name, rows in bulk.items():
                for start in range(0, len(rows), _MOST_ROWS):
                    some = rows[start : start + _MOST_ROWS]
                    execute(_with_rows(name, len(some), len(some[0])), [value for row in some for value in row])
            execute("COMMIT")
        except Exception as error:
            with suppress(sqlite3.Error):  # a full disk may have rolled it back already
                execute("ROLLBACK")
            self._needs_vacuum = True
            may_pass = isinstance(error, sqlite3.OperationalError | MemoryError) or type(error) is sqlite3.DatabaseError
            full = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL
            return self._failed(error, may_pass=may_pass, full=full)
        return None

    def _exhausted(self) -> bool:
        return self._space.exhausted()

    def _vacuum(self) -> bool:
        """Shrinks the file for a moment. Returns True if there is more to free."""
        more = self._space.vacuum()
        self._needs_vacuum = self._needs_vacuum and more
        if isinstance(self.trouble, DiskFull) and not self._chunked:
            self._check_recovery()
        return more


@cache
def _by_position(sql: str) -> tuple[str, list[str]]:
    """Returns a query without its parameters' names, for each of which sqlite3 would give up the interpreter's lock."""
    return re.sub(r":\w+", "?", sql), re.findall(r":(\w+)", sql)


@cache
def _with_rows(name: str, rows: int, columns: int) -> str:
    return QUERIES[name].format(rows=", ".join([f"({', '.join('?' * columns)})"] * rows))
