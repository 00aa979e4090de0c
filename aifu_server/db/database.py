"""The journal's file: locked to one server, with its writer and a connection for reading."""

import asyncio
import fcntl
import os
import sqlite3
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import aiosqlite

from aifu_server.concurrency.futures import resolve
from aifu_server.db.sqlite.schema import open_for_writing, read_only
from aifu_server.db.sqlite.statements import Statement
from aifu_server.db.sqlite.writer import Write, Writer
from aifu_server.model.errors import AifuError, Misconfigured, Unavailable
from aifu_server.model.messages import Committed

FILE_NAME = "state.db"
LOCK_NAME = "lock"

_SWEEP = """
DELETE FROM messages WHERE owner NOT IN (SELECT id FROM owners);
DELETE FROM chunks WHERE message NOT IN (SELECT id FROM messages);
DELETE FROM versions WHERE id NOT IN (SELECT version FROM owners);
"""


class Database:
    def __init__(self, writer: Writer, reader: aiosqlite.Connection, last_message: int) -> None:
        self.writer = writer
        self.message_ids = count(last_message + 1)
        self._reader = reader

    async def rows(self, sql: str, parameters: Sequence[Any] = ()) -> list[Any]:
        try:
            return list(await self._reader.execute_fetchall(sql, parameters))
        except sqlite3.Error as error:
            raise Unavailable(f"The server cannot read its state ({error}).") from None

    def commit(
        self,
        lane: object,
        statements: Sequence[Statement],
        then: Committed | None = None,
        grows: int = 0,
    ) -> "asyncio.Future[None]":
        """A client's change. `then` hears how it went even if that client has left."""
        future = asyncio.get_running_loop().create_future()

        def done(error: AifuError | None) -> None:
            if then:
                then(error)
            resolve(future, error)

        self.writer.submit(Write(lane, statements, done, grows=grows))
        return future


@asynccontextmanager
async def open_database(folder: Path, sync: str) -> AsyncIterator[Database]:
    with (folder / LOCK_NAME).open("a+") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.seek(0)
            raise Misconfigured(
                f"Another aifu server (process {lock.read().strip() or '?'}) is using the home {folder.parent}. "
                "Stop it, or give this one another --home."
            ) from None
        with suppress(OSError):
            os.ftruncate(lock.fileno(), 0)
            os.write(lock.fileno(), str(os.getpid()).encode())
        connection = open_for_writing(folder / FILE_NAME, sync)
        with suppress(sqlite3.OperationalError):  # a full disk must not keep clients from reading what is there
            connection.executescript(_SWEEP)
        last = connection.execute(
            "SELECT max(id) FROM (SELECT max(id) AS id FROM messages UNION SELECT max(message) FROM chunks)"
        ).fetchone()[0]
        writer = Writer(connection, folder / FILE_NAME)
        try:
            async with aiosqlite.connect(read_only(folder / FILE_NAME), uri=True) as reader:
                yield Database(writer, reader, last or 0)
        finally:
            await writer.close()
