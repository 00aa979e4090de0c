"""Keeps the journal in one SQLite file, with one thread that writes and one connection that reads."""

import asyncio
import fcntl
import os
import sqlite3
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, closing, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from aifu_server.concurrency.forks import closed_in_forks
from aifu_server.concurrency.offload import in_thread
from aifu_server.db.backend import Backend, Write
from aifu_server.db.queries import QUERIES
from aifu_server.db.sqlite.schema import FILE_NAME, LOCK_NAME, first_fault, open_for_writing, read_only
from aifu_server.db.sqlite.writer import SqliteWriter
from aifu_server.db.writer import log
from aifu_server.model.errors import AifuError, Misconfigured, Unavailable, no_primary

_MEND_OWNERS = Path(__file__).with_name("mend_owners.sql")


class HomeInUse(Misconfigured):
    """Another process holds the home's lock."""


class _Reader:
    """Runs queries on a read-only connection, which it opens when needed."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._connection: sqlite3.Connection | None = None
        self._thread = ThreadPoolExecutor(1, "aifu-reader")

    async def rows(self, query: str, parameters: dict[str, Any]) -> list[Any]:
        return await asyncio.wrap_future(self._thread.submit(self._rows, query, parameters))

    def _rows(self, query: str, parameters: dict[str, Any]) -> list[Any]:
        try:
            if self._connection is None:
                self._connection = sqlite3.connect(read_only(self._file), uri=True)
                self._connection.row_factory = sqlite3.Row
                self._connection.text_factory = lambda text: text.decode(errors="replace")  # checksums tell of damage
            return self._connection.execute(query, parameters).fetchall()
        except sqlite3.Error as error:
            self._disconnect()  # after an I/O error, a connection can go on failing although the disk is well again
            raise Unavailable(f"The server cannot read its state ({FILE_NAME}: {error}).") from None

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None

    async def aclose(self) -> None:
        await asyncio.wrap_future(self._thread.submit(self._disconnect))
        self._thread.shutdown()


class SqliteBackend(Backend):
    """Runs the queries of `queries.sql`."""

    def __init__(self, reader: _Reader, writer: SqliteWriter | None = None, last_message: int = 0) -> None:
        self.message_ids = count(last_message + 1)
        self._writer = writer
        self._reader = reader

    @property
    def trouble(self) -> AifuError | None:
        return self._writer.trouble if self._writer else None

    async def rows(self, query: str, /, **parameters: Any) -> list[Any]:
        return await self._reader.rows(QUERIES[query], parameters)

    def submit(self, write: Write) -> None:
        if self._writer:
            self._writer.submit(write)
        elif write.done:
            write.done(no_primary())


@asynccontextmanager
async def open_sqlite(folder: Path, sync: str) -> AsyncIterator[SqliteBackend]:
    file = folder / FILE_NAME
    with locked(folder) as lock:
        # Only a server that has made the journal writes into the lock's file.
        if os.fstat(lock).st_size and not (file.exists() and file.stat().st_size):
            raise Misconfigured(
                f"{file} is missing or empty, but a server has used this home. Restore it from a backup. "
                f"To start without the work that it held, delete {folder / LOCK_NAME} too."
            )
        connection = open_for_writing(file, sync)
        with suppress(OSError):
            os.ftruncate(lock, 0)
            os.write(lock, str(os.getpid()).encode())
        with suppress(sqlite3.DatabaseError):  # a full disk or damage must not keep clients from reading what is there
            connection.executescript(_MEND_OWNERS.read_text("utf-8") + QUERIES["delete_orphans"])
            connection.execute(QUERIES["delete_unused_versions"])
        writer = SqliteWriter(connection, file)
        if not os.access(file, os.W_OK):  # SQLite opens it all the same, and would fail only at the first write
            writer.trouble = Unavailable(f"The server cannot write its state: {FILE_NAME} is read-only.")
            log.error("%s Make it writable, and restart.", writer.trouble)
        try:
            async with aclosing(_Reader(file)) as reader:
                [(last_message,)] = await reader.rows(QUERIES["last_message_id"], {})
                backend = SqliteBackend(reader, writer, last_message or 0)
                async with _checking(file, backend):
                    yield backend
        finally:
            await writer.close()


@asynccontextmanager
async def _checking(file: Path, backend: Backend) -> AsyncIterator[None]:
    """Has SQLite check the file's structure and indexes meanwhile, since that reads all of it."""

    def check(connection: sqlite3.Connection) -> None:
        with closing(connection):
            try:
                found = first_fault(connection)
            except sqlite3.Error as error:
                found = None if getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_INTERRUPT else str(error)
        if found:
            backend.damage = f"{FILE_NAME} is damaged, and work may be missing from it: {' '.join(found.split())}."
            log.error("%s Restore a backup.", backend.damage)

    connection = sqlite3.connect(read_only(file), uri=True, check_same_thread=False)
    checked = in_thread(check, connection)
    try:
        yield
    finally:
        with suppress(sqlite3.ProgrammingError):  # it has finished
            connection.interrupt()
        await checked


class SharedSqlite:
    """Implements `SharedBackend` for the workers of one server, with the home's lock."""

    def __init__(self, folder: Path, sync: str, reader: _Reader) -> None:
        self.reader = SqliteBackend(reader)
        self._folder = folder
        self._sync = sync

    @asynccontextmanager
    async def try_lock(self) -> AsyncIterator[Backend | None]:
        async with AsyncExitStack() as stack:
            try:
                backend = await stack.enter_async_context(open_sqlite(self._folder, self._sync))
            except HomeInUse:
                backend = None
            yield backend

    async def has_standbys(self) -> bool:
        return False  # workers stop together

    async def withdraw(self) -> None:
        pass

    def own_address(self) -> str | None:
        return None


@asynccontextmanager
async def share_sqlite(folder: Path, sync: str) -> AsyncIterator[SharedSqlite]:
    """Opens a journal that exists and is in the newest format."""
    async with aclosing(_Reader(folder / FILE_NAME)) as reader:
        yield SharedSqlite(folder, sync, reader)


@contextmanager
def locked(folder: Path) -> Iterator[int]:
    """Holds the home's lock and yields its file's descriptor, or raises `HomeInUse`."""
    with (folder / LOCK_NAME).open("a+") as lock, closed_in_forks(lambda: [lock.fileno()]):
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.seek(0)
            raise HomeInUse(
                f"Another aifu server (process {lock.read().strip() or '?'}) is using the home {folder.parent}. "
                "Stop it, or give this one another --home."
            ) from None
        yield lock.fileno()
