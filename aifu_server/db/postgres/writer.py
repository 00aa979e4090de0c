"""Writes through the one connection that holds the primary's lock, so that a server without the lock cannot commit."""

import asyncio
from collections.abc import Sequence
from itertools import groupby
from operator import itemgetter
from time import monotonic

import asyncpg

from aifu_server.concurrency.signal import Signal
from aifu_server.db.backend import Statement, Write, log
from aifu_server.db.postgres.connection import FAILURES, Connection, arguments, query
from aifu_server.db.queries import gather_bulk
from aifu_server.db.writer import RETRY_SECONDS, Writer, answer
from aifu_server.model.errors import AifuError, no_primary, outcome_unknown

_BULK_COLUMNS = {
    "add_messages": 10,
    "update_messages": 3,
    "replace_messages": 6,
    "delete_messages": 1,
    "set_counters": 2,
}
_WRITE_MESSAGES = f"SELECT write_messages({', '.join(f'${n + 1}' for n in range(sum(_BULK_COLUMNS.values())))})"
_LASTING = ("22", "23", "42", "54")
"""The classes of errors that a repeat would meet again: bad data, constraints, bad statements and limits."""
_MARGIN = 0.9
"""The share of the lease that the primary relies on, since its clock and the database's may differ in speed."""


class _Lost(Exception):
    """The connection has gone, so whether its last transaction has committed is not known."""


class PostgresWriter(Writer):
    """Commits writes in a task on the loop, and keeps the lease alive in between."""

    def __init__(self, connection: Connection, lease_seconds: float) -> None:
        super().__init__()
        self.lost = asyncio.Event()
        self._connection = connection
        self._lease = lease_seconds * _MARGIN
        self._valid_until = monotonic() + self._lease
        """PostgreSQL has heard from this server so recently that it cannot have ended the session before then."""
        self._outgoing: list[Write] = []
        self._unanswered: set[Write] = set()
        self._submitted = Signal()
        self._closing = False
        connection.add_termination_listener(lambda _: self._submitted.fire())
        self._task = asyncio.create_task(self._work())

    def holds_lock(self) -> bool:
        return monotonic() < self._valid_until and not self._connection.is_closed()

    def submit(self, write: Write) -> None:
        if self.lost.is_set():
            answer([(write, no_primary())] if write.fail_fast else [])
            return
        self._outgoing.append(write)
        self._unanswered.add(write)
        self._submitted.fire()

    async def close(self) -> None:
        """Commits what is waiting, as far as it can."""
        self._closing = True
        self._submitted.fire()
        await self._task

    async def _work(self) -> None:
        heartbeat = min(self._lease / 5, 1)
        try:
            while not self._closing or self._outgoing or self._chunked:
                if not (self._outgoing or self._chunked):
                    await self._submitted.wait(min(RETRY_SECONDS, heartbeat) if self.trouble else heartbeat)
                writes, self._outgoing = self._outgoing, []
                if (answers := await self._step(writes)) is None:
                    await self._try((), 0, accepted=True)
                else:
                    self._unanswered.difference_update(write for write, _ in answers)
                    answer(answers)
        except _Lost as lost:
            log.error("This server has lost the database's lock: %s.", lost)
        finally:
            self._valid_until = 0
            self.lost.set()
            # Nothing is concluded from these. The next primary reads what has committed.
            answer([(write, outcome_unknown()) for write in self._unanswered if write.fail_fast])

    async def _try(self, statements: Sequence[Statement], size: int, accepted: bool) -> AifuError | None:
        began = monotonic()
        if not self.holds_lock():
            raise _Lost("its connection has ended" if self._connection.is_closed() else "it was silent for too long")
        # Ending the connection, rather than cancelling the query, needs no answer from a server that may be away.
        timer = asyncio.get_running_loop().call_later(self._valid_until - began, self._connection.terminate)
        try:
            await self._run(statements)
        except Exception as error:
            if self._connection.is_closed() or getattr(error, "severity_en", None) in ("FATAL", "PANIC"):
                raise _Lost(f"its connection has ended ({error})") from None
            try:
                await self._connection.execute("ROLLBACK")
            except FAILURES:
                raise _Lost(f"its connection has failed ({error})") from None
            state = error.sqlstate if isinstance(error, asyncpg.PostgresError) else "22"
            failure = self._failed(error, may_pass=not state.startswith(_LASTING), full=state == "53100")
        else:
            failure = None
        finally:
            timer.cancel()
        self._valid_until = began + self._lease
        return failure

    async def _run(self, statements: Sequence[Statement]) -> None:
        connection = self._connection
        plain, bulk = gather_bulk(statements)
        if plain:
            await connection.execute("BEGIN")
            for name, alike in groupby(plain, itemgetter(0)):
                await connection.executemany(query(name)[0], [arguments(name, each) for _, each in alike])
        if any(bulk.values()) or not plain:
            by_query = ([*zip(*bulk[name], strict=True)] or [()] * count for name, count in _BULK_COLUMNS.items())
            await connection.execute(_WRITE_MESSAGES, *(column for columns in by_query for column in columns))
        if plain:
            await connection.execute("COMMIT")
