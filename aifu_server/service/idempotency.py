"""Makes a request that is repeated with the same idempotency key take effect once."""

import asyncio
import hashlib
from collections.abc import Awaitable, Callable, Iterable
from contextvars import copy_context
from functools import partial

from aifu_server.concurrency.locks import Locks
from aifu_server.concurrency.tasks import Tasks
from aifu_server.db.messages import MessageTable
from aifu_server.model.errors import Refused
from aifu_server.model.messages import IdempotencyRecord

RecordFactory = Callable[[bytes], IdempotencyRecord]
"""Makes the record of an answer, to be committed together with the effect."""


def _digest(parts: Iterable[str | bytes]) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        data = part.encode("utf-8", "surrogateescape") if isinstance(part, str) else part
        digest.update(len(data).to_bytes(8))
        digest.update(data)
    return digest.digest()[:20]


class Idempotency:
    """Runs each keyed request once, and gives its repeats the stored answer."""

    def __init__(self, tasks: Tasks, table: MessageTable) -> None:
        self._tasks = tasks
        self._table = table
        self._locks = Locks()
        self._under_way: dict[bytes, asyncio.Task[IdempotencyRecord]] = {}

    async def once(
        self,
        key: Iterable[str],
        content: Iterable[str | bytes],
        act: Callable[[RecordFactory], Awaitable[bytes]],
        cancellable: bool = False,
    ) -> bytes:
        """Returns the answer of `act`, or that of its first run. A failure is not remembered.

        `key` is the client's key together with all that it is scoped to. Unless it is `cancellable`, `act` runs to
        its end even if the caller leaves.
        """
        name, fingerprint = _digest(key), _digest(content)
        if cancellable:
            record = await self._run(name, fingerprint, act)
        else:
            if name not in self._under_way:
                self._under_way[name] = self._tasks.spawn(self._run_to_end(name, fingerprint, act), copy_context())
            record = await asyncio.shield(self._under_way[name])
        if record.fingerprint != fingerprint:
            raise Refused("This Idempotency-Key was already used for different content. Give each request its own.")
        return record.answer

    async def _run_to_end(
        self, name: bytes, fingerprint: bytes, act: Callable[[RecordFactory], Awaitable[bytes]]
    ) -> IdempotencyRecord:
        try:
            return await self._run(name, fingerprint, act)
        finally:
            del self._under_way[name]

    async def _run(
        self, name: bytes, fingerprint: bytes, act: Callable[[RecordFactory], Awaitable[bytes]]
    ) -> IdempotencyRecord:
        make_record = partial(IdempotencyRecord, name, fingerprint)
        async with self._locks[name]:
            return await self._table.find_idempotency_record(name) or make_record(await act(make_record))
