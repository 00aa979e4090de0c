"""Commits each change of a job, and keeps in step with it what is counted, and who waits, in memory."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakValueDictionary

from aifu_server.concurrency.futures import resolve
from aifu_server.concurrency.locks import Locks
from aifu_server.db import jobs as rows
from aifu_server.db.database import Database
from aifu_server.db.messages import write_change
from aifu_server.db.sqlite.statements import Statement
from aifu_server.model.errors import AifuError, Busy
from aifu_server.model.graph import Port
from aifu_server.model.jobs import ROW_BYTES, Job, JobState
from aifu_server.model.messages import Change, IdempotencyRecord, Kind, Message
from aifu_server.service.controllers import Controllers
from aifu_server.service.jobs.hooks import Hooks
from aifu_server.service.jobs.scheduler import log
from aifu_server.service.jobs.webhooks import Webhooks
from aifu_server.settings import Settings

Listener = Callable[[Port, Any], Awaitable[None]]
"""Hears each item of a streaming output at once. Waiting here holds the producer back."""


@dataclass(slots=True)
class Attempt:
    """A job that has been given a slot."""

    job: Job
    task: "asyncio.Task[Any]"
    progress: float | None = None


class Books:
    def __init__(
        self,
        settings: Settings,
        database: Database,
        controllers: Controllers,
        webhooks: Webhooks,
        hooks: Mapping[str, Hooks],
        saved: Callable[[Job], None],
    ) -> None:
        self.attempts: dict[str, Attempt] = {}
        self.listeners: dict[str, Listener] = {}
        self.endings: WeakValueDictionary[str, asyncio.Event] = WeakValueDictionary()
        self.kept: Counter[str] = Counter()
        self.unfinished: Counter[str] = Counter()
        self._settings = settings
        self._database = database
        self._holdings = controllers.holdings
        self._webhooks = webhooks
        self._hooks = hooks
        self._saved = saved
        self._locks = Locks()

    async def load(self) -> None:
        for owner, kept, unfinished, size in await rows.totals(self._database):
            self.kept[owner], self.unfinished[owner] = kept, unfinished
            self._holdings[owner].stored.used += size + kept * ROW_BYTES

    async def find(self, job_id: str) -> Job | None:
        job = self.attempts[job_id].job if job_id in self.attempts else await rows.find(self._database, job_id)
        return job and self.current(job)

    def current(self, job: Job) -> Job:
        """With the phase and the progress, which are not written as they change."""
        attempt = self.attempts.get(job.id)
        return (
            job
            if attempt is None or attempt.job.state != job.state
            else replace(attempt.job, progress=attempt.progress)
        )

    @asynccontextmanager
    async def held(self, job_id: str) -> AsyncIterator[Job | None]:
        """The job as it stays until the holder changes it."""
        async with self._locks[job_id]:
            yield await self.find(job_id)

    async def accept(
        self, job: Job, inputs: bytes, also: Sequence[Statement], idempotency: IdempotencyRecord | None
    ) -> Job:
        limits, owner = self._settings.limits, job.owner
        if self.unfinished[owner] >= limits.jobs:
            raise Busy(f"This account is at [limits] jobs ({limits.jobs}). Cancel one, or let one finish.")
        used = self._holdings[owner].stored.used if owner in self._holdings else 0
        if used + len(inputs) + ROW_BYTES > limits.stored_bytes:
            raise Busy("This account is at [limits] stored_bytes. Delete jobs or stop instances, then send again.")
        message = self._message(Kind.INPUT, inputs)
        job = replace(job, inputs=message.id, inputs_size=message.size)
        also = [*also, *self._hooks[job.gateway].alongside(job)]
        await self._commit(None, job, Change([message], idempotency=idempotency), also, refusable=True)
        return job

    async def save(self, old: Job, new: Job, *, outputs: bytes | None = None, refusable: bool = False) -> Job:
        """A job's outputs, its end, its webhook and its gateway's statistics commit together."""
        change, also = Change(), []
        if outputs is not None:
            change.added = [message := self._message(Kind.OUTPUT, outputs)]
            new = replace(new, inputs=0, inputs_size=0, outputs=message.id, outputs_size=message.size)
        if new.ended and not old.ended:
            also += [self._webhooks.keep(new)] if new.options.webhook else []
            try:
                also += self._hooks.get(new.gateway, Hooks()).alongside(new)
            except Exception:
                log.exception("What its gateway keeps of job %s could not be made", new.id)
        await self._commit(old, new, change, also, refusable)
        return new

    def ending(self, job: Job, state: JobState, error: AifuError | None = None) -> Job:
        """The job as it is once it has ended."""
        now, keep = time.time(), job.options.keep_seconds
        expires = now + (self._settings.jobs.keep_seconds if keep is None else keep)
        job = replace(job, state=state, ended=now, expires=expires, error=error, inputs=0, inputs_size=0)
        return replace(job, progress=1.0) if state is JobState.SUCCEEDED else replace(job, outputs=0, outputs_size=0)

    async def remove(self, job: Job) -> None:
        await self._commit(job, None, Change(), (), refusable=True)

    def _message(self, kind: Kind, data: bytes) -> Message:
        return Message(kind, "", data, len(data), id=next(self._database.message_ids))

    def _commit(
        self, old: Job | None, new: Job | None, change: Change, also: Sequence[Statement], refusable: bool
    ) -> "asyncio.Future[None]":
        job = new or old
        assert job is not None
        staying = new.payloads() if new else {}
        change.removed = [message for kind, message in (old.payloads() if old else {}).items() if kind not in staying]
        statements = [rows.keep(new) if new else rows.drop(job.id), *also]
        future = asyncio.get_running_loop().create_future()
        if old is None:
            self._count(job, +1)  # at once, so that parallel submissions count it

        def done(error: AifuError | None) -> None:
            if error is None:
                self._follow(job.id, old, new)
            elif old is None:
                self._count(job, -1)
            resolve(future, error)

        write_change(self._database, job.id, change, statements, done, refusable)
        return future

    def _follow(self, job_id: str, old: Job | None, new: Job | None) -> None:
        if old is not None:
            if new is not None:
                self._count(new, +1)
            self._count(old, -1)
        if new is None or new.ended:
            self.attempts.pop(job_id, None)
            self.listeners.pop(job_id, None)
            if ending := self.endings.pop(job_id, None):
                ending.set()
        elif attempt := self.attempts.get(job_id):
            attempt.job = new
        if new is not None:
            if new.ended and new.options.webhook and not (old and old.ended):
                self._webhooks.kept(new)
            self._saved(new)

    def _count(self, job: Job, make_record: int) -> None:
        owner = job.owner
        self._holdings[owner].stored.used += make_record * job.size
        self.unfinished[owner] += make_record * (job.ended is None)
        self.kept[owner] += make_record
        if not self.kept[owner]:
            del self.kept[owner], self.unfinished[owner]
            if job.gateway:  # which may have any number of users
                del self._holdings[owner]
