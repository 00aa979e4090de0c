"""Lets servers share one PostgreSQL database. Whichever holds its advisory lock is the primary."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from itertools import count
from typing import Any

from aifu_server.db.backend import Backend, Write
from aifu_server.db.postgres.connection import (
    FAILURES,
    LOCK_SPACE,
    PRIMARY_LOCK,
    SERVERS_LOCK,
    STANDBYS_LOCK,
    Connection,
    connect,
    fetch,
    query,
    socket_of,
    unreachable,
)
from aifu_server.db.postgres.schema import check_sessions, format_of, migrate
from aifu_server.db.postgres.writer import PostgresWriter
from aifu_server.model.errors import AifuError, Misconfigured, Unavailable, no_primary

_READERS = 3
_ANSWER_SECONDS = 2
"""How long a query about locks may take."""
_READ_SECONDS = 60


class _Readers:
    """Runs queries on a few connections, each of which is opened when it is needed."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._idle: list[Connection] = []
        self._slots = asyncio.Semaphore(_READERS)

    async def rows(self, name: str, /, **parameters: Any) -> list[Any]:
        async with self._slots:
            self._idle = [each for each in self._idle if not each.is_closed()]
            connection = self._idle.pop() if self._idle else await connect(self._url)
            try:
                async with asyncio.timeout(_READ_SECONDS):
                    rows = await fetch(connection, name, **parameters)
            except BaseException as error:
                connection.terminate()
                if isinstance(error, FAILURES):
                    raise unreachable(self._url, error) from None
                raise
            self._idle.append(connection)
            return rows

    def close(self) -> None:
        for connection in self._idle:
            connection.terminate()


class PostgresBackend(Backend):
    """Reads on connections of its own, and writes only through the one that holds the lock."""

    def __init__(self, readers: _Readers, writer: PostgresWriter | None = None, last_message: int = 0) -> None:
        self.message_ids = count(last_message + 1)
        self._readers = readers
        self._writer = writer

    @property
    def trouble(self) -> AifuError | None:
        return self._writer.trouble if self._writer else None

    def holds_lock(self) -> bool:
        return self._writer is not None and self._writer.holds_lock()

    async def until_lock_is_lost(self) -> None:
        if self._writer:
            await self._writer.lost.wait()

    async def rows(self, query: str, /, **parameters: Any) -> list[Any]:
        rows = await self._readers.rows(query, **parameters)
        if self._writer and not self._writer.holds_lock():
            raise no_primary()  # the rows may be those of the next primary, and no longer agree with memory
        return rows

    def submit(self, write: Write) -> None:
        if self._writer:
            self._writer.submit(write)
        elif write.done:
            write.done(no_primary())


class SharedPostgres:
    """Implements `SharedBackend`. One connection shows that this server is there, and holds the lock if it gets it."""

    def __init__(self, url: str, lease_seconds: float) -> None:
        self._url = url
        self._lease = lease_seconds
        self._readers = _Readers(url)
        self.reader = PostgresBackend(self._readers)
        self._session: Connection | None = None
        self._willing: Connection | None = None
        """Shares `STANDBYS_LOCK`, which can so be given up while the session is busy."""

    async def open(self) -> None:
        """Checks the database and brings it up to date. Raises `Misconfigured`."""
        try:
            await check_sessions(self._url)
            connection = await connect(self._url)
            try:
                await migrate(connection)
            finally:
                connection.terminate()
        except (Unavailable, *FAILURES) as error:
            raise Misconfigured(
                (error if isinstance(error, AifuError) else unreachable(self._url, error)).detail
            ) from None

    def close(self) -> None:
        self._readers.close()
        self._leave()

    @asynccontextmanager
    async def try_lock(self) -> AsyncIterator[Backend | None]:
        try:
            session = await self._lock()
            if session is not None:
                await session.execute(query("delete_orphans")[0] + query("delete_unused_versions")[0])
                (last_message,) = (await fetch(session, "last_message_id"))[0]
        except BaseException as error:
            self._leave()
            if isinstance(error, FAILURES):
                raise unreachable(self._url, error) from None
            raise
        if session is None:
            yield None
            return
        writer = PostgresWriter(session, self._lease)
        try:
            yield PostgresBackend(self._readers, writer, last_message)
        finally:
            try:
                await writer.close()
            finally:
                self._leave()

    async def has_standbys(self) -> bool:
        with suppress(AifuError, TimeoutError):
            async with asyncio.timeout(_ANSWER_SECONDS):
                return bool(await self._readers.rows("lock_holders", space=LOCK_SPACE, lock=STANDBYS_LOCK))
        return False

    async def withdraw(self) -> None:
        if self._willing:
            with suppress(*FAILURES):
                await self._willing.close(timeout=_ANSWER_SECONDS)

    def own_address(self) -> str | None:
        name = self._session and socket_of(self._session).getsockname()
        return name[0] if isinstance(name, tuple) else None

    async def _lock(self) -> Connection | None:
        """Returns the session if it has got the lock."""
        if self._session is None or self._session.is_closed():
            await self._join()
        assert self._session is not None
        session = self._session
        async with asyncio.timeout(max(self._lease / 2, _ANSWER_SECONDS)):
            if await session.fetchval("SELECT pg_try_advisory_lock($1, $2)", LOCK_SPACE, PRIMARY_LOCK):
                return session
            for (holder,) in await fetch(session, "lock_holders", space=LOCK_SPACE, lock=PRIMARY_LOCK):
                await fetch(session, "end_stalled_session", pid=holder)
        return None

    async def _join(self) -> None:
        self._leave()
        self._session = session = await connect(self._url)
        self._willing = await connect(self._url)
        lease = f"{max(round(self._lease * 1000), 1)}ms"
        async with asyncio.timeout(self._lease + _ANSWER_SECONDS):
            await session.execute(
                f"SET idle_session_timeout = '{lease}'; SET idle_in_transaction_session_timeout = '{lease}';"
                f"SET application_name = 'aifu, lease {lease}';"
            )
            await session.execute("SELECT pg_advisory_lock_shared($1, $2)", LOCK_SPACE, SERVERS_LOCK)
            await self._willing.execute("SELECT pg_advisory_lock_shared($1, $2)", LOCK_SPACE, STANDBYS_LOCK)
            await format_of(session)  # a newer aifu may have migrated it while this one was away

    def _leave(self) -> None:
        for connection in filter(None, (self._session, self._willing)):
            connection.terminate()
        self._session = self._willing = None


@asynccontextmanager
async def share_postgres(url: str, lease_seconds: float) -> AsyncIterator[SharedPostgres]:
    shared = SharedPostgres(url, lease_seconds)
    try:
        await shared.open()
        yield shared
    finally:
        shared.close()
