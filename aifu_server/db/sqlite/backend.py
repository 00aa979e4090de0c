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
from aifu_server.db.backend import Backend, Write, log
from aifu_server.db.queries import QUERIES
from aifu_server.db.sqlite.damage import NEEDS_SOUND_TABLE, changed_definitions, checked_rows, damaged_tables
from aifu_server.db.sqlite.schema import FILE_NAME, LOCK_NAME, open_for_writing, read_only
from aifu_server.db.sqlite.writer import SqliteWriter
from aifu_server.model.errors import AifuError, Damaged, Misconfigured, Unavailable, no_primary

_CHECK_SECONDS = 0.5
_MEND_OWNERS = Path(__file__).with_name("mend_owners.sql")


class HomeInUse(Misconfigured):
    """Another process holds the home's lock."""


def _connect(file: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(read_only(file), uri=True, check_same_thread=False)
    connection.text_factory = lambda text: text.decode(errors="replace")  # checksums tell of damage
    return connection


class _Reader:
    """Runs queries on a read-only connection, which it opens when needed."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._connection: sqlite3.Connection | None = None
        self._thread = ThreadPoolExecutor(1, "aifu-reader")

    async def rows(self, query: str, parameters: dict[str, Any]) -> tuple[list[Any], set[str]]:
        """Returns the rows, and the columns in which an impossible value was replaced."""
        return await asyncio.wrap_future(self._thread.submit(self._rows, query, parameters))

    def _rows(self, query: str, parameters: dict[str, Any]) -> tuple[list[Any], set[str]]:
        try:
            if self._connection is None:
                self._connection = _connect(self._file)
            return checked_rows(self._connection.execute(query, parameters))
        except sqlite3.Error:
            self._disconnect()  # after an I/O error, a connection can go on failing although the disk is well again
            raise

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None

    async def aclose(self) -> None:
        await asyncio.wrap_future(self._thread.submit(self._disconnect))
        self._thread.shutdown()


class SqliteBackend(Backend):
    """Runs the queries of `queries.sql`."""

    _name = FILE_NAME

    def __init__(self, reader: _Reader, writer: SqliteWriter | None = None) -> None:
        self.message_ids = count(1)
        self.damaged_tables: dict[str, str] = {}
        self._writer = writer
        self._reader = reader

    @property
    def trouble(self) -> AifuError | None:
        return self._writer.trouble if self._writer else None

    async def rows(self, query: str, /, **parameters: Any) -> list[Any]:
        if query in NEEDS_SOUND_TABLE and (table := NEEDS_SOUND_TABLE[query]) in self.damaged_tables:
            raise Damaged(f"The table of {table} in the server's {FILE_NAME} is damaged, and may have lost rows.")
        try:
            rows, impossible = await self._reader.rows(QUERIES[query], parameters)
        except sqlite3.Error as error:
            # SQLite reports some I/O errors as damage too. They may pass, so the check must have found it as well.
            if type(error) is sqlite3.DatabaseError and self.damaged_tables.keys() & QUERIES[query].split():
                raise Damaged(f"What this needs is damaged on the server's disk ({FILE_NAME}: {error}).") from None
            raise Unavailable(f"The server cannot read its state ({FILE_NAME}: {error}).") from None
        for column in impossible:
            self.note_damage(f"a row has an impossible value in the column {column} (query {query})")
        return rows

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
            if not changed_definitions(connection):  # which could make every message an orphan
                connection.executescript(_MEND_OWNERS.read_text("utf-8") + QUERIES["delete_orphans"])
                connection.execute(QUERIES["delete_unused_versions"])
        writer = SqliteWriter(connection, file)
        if not os.access(file, os.W_OK):  # SQLite opens it all the same, and would fail only at the first write
            writer.trouble = Unavailable(f"The server cannot write its state: {FILE_NAME} is read-only.")
            log.error("%s Make it writable, and restart.", writer.trouble)
        try:
            async with aclosing(_Reader(file)) as reader:
                backend = SqliteBackend(reader, writer)
                async with _checking(file, backend):
                    [(last_message,)] = await backend.rows("last_message_id")
                    backend.message_ids = count(last_message + 1)
                    yield backend
        finally:
            await writer.close()


@asynccontextmanager
async def _checking(file: Path, backend: SqliteBackend) -> AsyncIterator[None]:
    """Checks the file's structure. That reads all of it, so the check of a large file goes on in the background."""

    def check(connection: sqlite3.Connection) -> None:
        with closing(connection):
            try:
                backend.damaged_tables = damaged_tables(connection)
                found = "; ".join(backend.damaged_tables.values())
            except sqlite3.Error as error:
                found = "" if getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_INTERRUPT else str(error)
        if found:
            backend.note_damage(found)

    checked = in_thread(check, connection := _connect(file))
    try:
        await asyncio.wait([checked], timeout=_CHECK_SECONDS)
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
