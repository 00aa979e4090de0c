"""Makes a request that is repeated with the same idempotency key take effect once."""

import asyncio
import hashlib
from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Iterable
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from typing import NamedTuple

from aifu_server.concurrency.locks import Locks
from aifu_server.concurrency.offload import offload
from aifu_server.concurrency.tasks import Tasks
from aifu_server.db.idempotency import IdempotencyTable
from aifu_server.engine.instances.quota import check_stored
from aifu_server.model.datatypes.files import File
from aifu_server.model.errors import AifuError, Refused, TooLarge
from aifu_server.model.messages import RECORD_BYTES, IdempotencyRecord
from aifu_server.service.usage import StoredBytes

_LONGEST_ANSWER = 999_000_000
"""A row holds at most 10^9 bytes in SQLite."""

RecordFactory = Callable[[bytes], IdempotencyRecord]
"""Makes the record of an answer, to be committed together with the effect."""


class Keyed(NamedTuple):
    """Describes a request that has an idempotency key."""

    account: str
    owner: str | None
    """The instance, session or controller that it is for, whose end deletes its record."""
    key: Iterable[str]
    """The client's key, together with all that it is scoped to."""
    content: Iterable[str | bytes | File]
    """What a repeat must have in common with it."""


def _digest(parts: Iterable[str | bytes | File]) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        data = part.encode("utf-8", "surrogateescape") if isinstance(part, str) else part
        digest.update(len(data).to_bytes(8))
        for piece in data.pieces() if isinstance(data, File) else (data,):
            digest.update(piece)
    return digest.digest()[:20]


class Idempotency:
    """Runs each keyed request once, and gives its repeats the stored answer, which counts against `stored_bytes`."""

    def __init__(self, tasks: Tasks, table: IdempotencyTable, stored: StoredBytes) -> None:
        self._tasks = tasks
        self._table = table
        self._stored = stored
        self._locks = Locks()
        self._deleting = asyncio.Lock()
        self._under_way: dict[bytes, asyncio.Task[IdempotencyRecord]] = {}
        self._committing: dict[bytes, str | None] = {}
        """The owner of each record that is on its way to disk, by key."""

    async def start(self) -> None:
        self._count(await self._table.sizes(), +1)

    async def once(
        self, request: Keyed, act: Callable[[RecordFactory], Awaitable[bytes]], cancellable: bool = False
    ) -> bytes:
        """Returns the answer of `act`, or that of its first run. A failure is not remembered.

        Unless it is `cancellable`, `act` runs to its end even if the caller leaves.
        """
        content = list(request.content)
        on_disk = sum(len(part) for part in content if isinstance(part, File))
        fingerprint = await offload(on_disk, partial(_digest, content))
        blank = IdempotencyRecord(_digest(request.key), fingerprint, b"", request.account, request.owner)
        if cancellable:
            record = await self._run(blank, act)
        else:
            if blank.key not in self._under_way:
                self._under_way[blank.key] = self._tasks.spawn(self._run_to_end(blank, act), copy_context())
            record = await asyncio.shield(self._under_way[blank.key])
        if record.fingerprint != blank.fingerprint:
            raise Refused("This Idempotency-Key was already used for different content. Give each request its own.")
        return record.answer

    async def forget(self, owners: Collection[str]) -> None:
        """Deletes the records of what has ended. If that fails, they stay until they expire."""

        async def forget() -> None:
            for key in [key for key, owner in self._committing.items() if owner in owners]:
                async with self._locks[key]:
                    pass  # it is on disk now, and counted
            async with self._deleting:
                for sizes in await asyncio.gather(*map(self._table.delete_owned, owners), return_exceptions=True):
                    if isinstance(sizes, Counter):
                        self._count(sizes, -1)

        with suppress(AifuError):
            await self._tasks.shield(forget())

    async def delete_expired(self) -> None:
        async with self._deleting:
            self._count(await self._table.delete_expired(), -1)

    def _count(self, sizes: Counter[str], step: int) -> None:
        for account in sizes.keys() - {""}:
            self._stored[account].used += step * sizes[account]

    async def _run_to_end(
        self, blank: IdempotencyRecord, act: Callable[[RecordFactory], Awaitable[bytes]]
    ) -> IdempotencyRecord:
        try:
            return await self._run(blank, act)
        finally:
            del self._under_way[blank.key]

    async def _run(
        self, blank: IdempotencyRecord, act: Callable[[RecordFactory], Awaitable[bytes]]
    ) -> IdempotencyRecord:
        size, stored = 0, self._stored[blank.account or ""]

        def make_record(answer: bytes) -> IdempotencyRecord:
            nonlocal size
            if len(answer) > _LONGEST_ANSWER:
                raise TooLarge(
                    f"The answer is over {_LONGEST_ANSWER} bytes, too large to keep under an Idempotency-Key. "
                    "Send it without one, or read the outputs from their ports."
                )
            size, self._committing[blank.key] = RECORD_BYTES + len(answer), blank.owner
            return blank._replace(answer=answer)

        async with self._locks[blank.key]:
            if earlier := await self._table.find(blank.key):
                return earlier
            if blank.owner:  # a job checks the quota itself, once it has made room
                check_stored(stored, RECORD_BYTES)
            try:
                return blank._replace(answer=await act(make_record))
            except Exception:
                size = 0
                raise
            finally:
                stored.used += size  # also if the caller has left, since a commit is not cancelled
                self._committing.pop(blank.key, None)
