"""Commits each change of a job, and keeps the counts and the waiters in memory in step with it."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

from aifu_server.concurrency.locks import Locks
from aifu_server.db.database import Database
from aifu_server.db.jobs import JobChange
from aifu_server.model.datatypes.files import File
from aifu_server.model.errors import AifuError, Busy
from aifu_server.model.jobs import ROW_BYTES, Job, JobState
from aifu_server.model.messages import IdempotencyRecord, Kind
from aifu_server.service.jobs.hooks import Hooks
from aifu_server.service.jobs.scheduler import log
from aifu_server.service.jobs.webhooks import Webhooks, sender_and_receiver
from aifu_server.service.usage import StoredBytes
from aifu_server.settings import Settings


@dataclass(slots=True)
class Attempt:
    """Tracks a job that has been given a slot."""

    job: Job
    task: "asyncio.Task[Any]"
    progress: float | None = None


def without_inputs(job: Job) -> Job:
    return job._replace(inputs=0, inputs_size=0)


class JobRepository:
    """Reads and changes jobs. Whoever changes one holds its lock, in a task that only a shutdown can cancel."""

    def __init__(
        self,
        settings: Settings,
        database: Database,
        stored: StoredBytes,
        webhooks: Webhooks,
        hooks: Mapping[str, Hooks],
        on_saved: Callable[[Job], None],
    ) -> None:
        self.attempts: dict[str, Attempt] = {}
        self.ended: WeakValueDictionary[str, asyncio.Event] = WeakValueDictionary()
        """An event for each unfinished job that somebody is waiting for."""
        self.totals: Counter[str] = Counter()
        """The number of each owner's jobs."""
        self.unfinished: Counter[str] = Counter()
        self._settings = settings
        self._table = database.jobs
        self._messages = database.messages
        self._stored = stored
        self._webhooks = webhooks
        self._hooks = hooks
        self._on_saved = on_saved
        self._locks = Locks()

    async def load(self) -> None:
        for owner, total, unfinished, size in await self._table.totals():
            self.totals[owner], self.unfinished[owner] = total, unfinished
            self._stored[owner].used += size + total * ROW_BYTES
        for owner, version, count in await self._table.versions():
            self._stored.count_version(owner, version, count)

    async def find(self, job_id: str) -> Job | None:
        job = self.attempts[job_id].job if job_id in self.attempts else await self._table.find(job_id)
        return job and self.current(job)

    def current(self, job: Job) -> Job:
        """Returns a running job with its phase and its progress, which are not written as they change."""
        attempt = self.attempts.get(job.id)
        if attempt is None or attempt.job.state != job.state:
            return job
        return attempt.job._replace(progress=attempt.progress)

    @asynccontextmanager
    async def locked(self, job_id: str) -> AsyncIterator[Job | None]:
        """Locks the job and yields it, or None if there is none."""
        async with self._locks[job_id]:
            yield await self.find(job_id)

    def check_count(self, owner: str) -> None:
        """Raises `Busy` if the owner may not have one more unfinished job."""
        if self.unfinished[owner] >= (most := self._settings.limits.jobs):
            raise Busy(f"This account is at [limits] jobs ({most}). Cancel one, or let one finish.")

    def has_room(self, owner: str, size: int) -> bool:
        """Tells whether the owner may store one more job with inputs of this size."""
        used = self._stored[owner].used if owner in self._stored else 0
        return used + size + ROW_BYTES <= self._settings.limits.stored_bytes

    async def add(self, job: Job, inputs: bytes | File, snapshot: bytes, idempotency: IdempotencyRecord | None) -> Job:
        """Commits a new job with its inputs and its workflow's version. Raises `Busy` at its owner's limits."""
        self.check_count(job.owner)
        if not self.has_room(job.owner, len(inputs)):
            raise Busy("This account is at [limits] stored_bytes. Delete jobs or stop instances, then send again.")
        payload = self._messages.new(Kind.INPUT, inputs)
        job = job._replace(inputs=payload.id, inputs_size=payload.size)
        change = JobChange(None, job, payload, snapshot, idempotency, self._hooks[job.gateway].entry_changes(job))
        self._stored.version_sizes[job.version] = len(snapshot)
        self._count(job, +1)  # now, so that parallel submissions count it
        try:
            await self._table.save(change, fail_fast=True)
        except AifuError:
            self._count(job, -1)
            raise
        self._on_saved(job)
        return job

    async def save(self, old: Job, new: Job, *, outputs: bytes | File | None = None, fail_fast: bool = False) -> Job:
        """Commits a change. A job's outputs, its end, its webhook and its gateway's entries commit together."""
        payload = None if outputs is None else self._messages.new(Kind.OUTPUT, outputs)
        if payload:
            new = new._replace(outputs=payload.id, outputs_size=payload.size)
        if new.gateway and (new.outputs or new.ended):  # only an account can read its inputs again
            new = without_inputs(new)
        change = JobChange(old, new, payload)
        if new.ended and not old.ended:
            change.webhook = sender_and_receiver(new) if new.options.webhook else None
            try:
                change.entries = self._hooks.get(new.gateway, Hooks()).entry_changes(new)
            except Exception:
                log.exception("What its gateway keeps of job %s could not be made", new.id)
        await self._table.save(change, fail_fast=fail_fast)
        self._count(new, +1)
        self._count(old, -1)
        if new.ended:
            self._finish(new.id)
        elif attempt := self.attempts.get(new.id):
            attempt.job = new
        if change.webhook:
            self._webhooks.notify(*change.webhook)
        self._on_saved(new)
        return new

    def as_ended(self, job: Job, state: JobState, error: AifuError | None = None) -> Job:
        """Returns the job as it will be once it has ended in that state."""
        now, keep = time.time(), job.options.keep_seconds
        expires = now + (self._settings.jobs.keep_seconds if keep is None else keep)
        job = job._replace(state=state, ended=now, expires=expires, error=error)
        return job._replace(progress=1.0) if state is JobState.SUCCEEDED else job._replace(outputs=0, outputs_size=0)

    async def delete(self, job: Job) -> None:
        await self._table.delete(job)
        self._count(job, -1)
        self._finish(job.id)

    def _finish(self, job_id: str) -> None:
        self.attempts.pop(job_id, None)
        if event := self.ended.pop(job_id, None):
            event.set()

    def _count(self, job: Job, step: int) -> None:
        owner = job.owner
        self._stored[owner].used += step * job.size
        self._stored.count_version(owner, job.version, step)
        self.unfinished[owner] += step * (job.ended is None)
        self.totals[owner] += step
        if not self.totals[owner]:
            del self.totals[owner], self.unfinished[owner]
            if job.gateway:  # which may have any number of users
                del self._stored[owner]
