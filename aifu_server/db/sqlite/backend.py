"""Keeps the journal in one SQLite file, with one thread that writes and one connection that reads."""

import fcntl
import logging
import os
import sqlite3
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import aiosqlite

from aifu_server.concurrency.forks import closed_in_forks
from aifu_server.db.backend import Backend, Write
from aifu_server.db.sqlite.queries import load_queries
from aifu_server.db.sqlite.schema import FILE_NAME, LOCK_NAME, open_for_writing, read_only
from aifu_server.db.sqlite.writer import Writer
from aifu_server.model.errors import AifuError, Misconfigured, Unavailable

QUERIES = load_queries("queries.sql")


class SqliteBackend(Backend):
    """Runs the queries of `queries.sql`."""

    def __init__(self, writer: Writer, reader: aiosqlite.Connection, last_message: int) -> None:
        self.message_ids = count(last_message + 1)
        self._writer = writer
        self._reader = reader

    @property
    def trouble(self) -> AifuError | None:
        return self._writer.trouble

    async def rows(self, query: str, /, **parameters: Any) -> list[Any]:
        try:
            return list(await self._reader.execute_fetchall(QUERIES[query], parameters))
        except sqlite3.Error as error:
            raise Unavailable(f"The server cannot read its state ({error}).") from None

    def submit(self, write: Write) -> None:
        self._writer.submit(write)


@asynccontextmanager
async def open_sqlite(folder: Path, sync: str) -> AsyncIterator[SqliteBackend]:
    file = folder / FILE_NAME
    with _locked(folder) as lock:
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
        with suppress(sqlite3.OperationalError):  # a full disk must not keep clients from reading what is there
            connection.executescript(QUERIES["delete_orphans"] + QUERIES["delete_unused_versions"])
        (last_message,) = connection.execute(QUERIES["last_message_id"]).fetchone()
        writer = Writer(connection, file, QUERIES)
        if not os.access(file, os.W_OK):  # SQLite opens it all the same, and would fail only at the first write
            writer.trouble = Unavailable(f"The server cannot write its state: {FILE_NAME} is read-only.")
            logging.getLogger("aifu.state").error("%s Make it writable, and restart.", writer.trouble)
        try:
            async with aiosqlite.connect(read_only(file), uri=True) as reader:
                reader.row_factory = sqlite3.Row
                yield SqliteBackend(writer, reader, last_message or 0)
        finally:
            await writer.close()


@contextmanager
def _locked(folder: Path) -> Iterator[int]:
    with (folder / LOCK_NAME).open("a+") as lock, closed_in_forks(lambda: [lock.fileno()]):
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.seek(0)
            raise Misconfigured(
                f"Another aifu server (process {lock.read().strip() or '?'}) is using the home {folder.parent}. "
                "Stop it, or give this one another --home."
            ) from None
        yield lock.fileno()
