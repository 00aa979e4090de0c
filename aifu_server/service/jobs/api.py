"""What every protocol does with jobs."""

import asyncio
import math
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from aifu_server.concurrency.tasks import shutting_down
from aifu_server.db import jobs as rows
from aifu_server.db import records
from aifu_server.db.database import Database
from aifu_server.engine.calls.runtime import Runtime
from aifu_server.engine.dataflow.plan import Plan
from aifu_server.engine.instances.crash_retry import CrashRetry
from aifu_server.model.errors import Malformed, NotFound
from aifu_server.model.graph import Port
from aifu_server.model.jobs import Download, Job, JobOptions, JobState, Phase, gateway_of
from aifu_server.model.messages import IdempotencyRecord, Kind
from aifu_server.model.names import quote
from aifu_server.model.ports import on_port
from aifu_server.security.outbound import Outbound
from aifu_server.service.controllers import Controllers
from aifu_server.service.jobs.hooks import Hooks
from aifu_server.service.jobs.payloads import pack
from aifu_server.service.jobs.repository import Books, Listener
from aifu_server.service.jobs.runner import Runner
from aifu_server.service.jobs.scheduler import Backlog, Lane, Pool, log
from aifu_server.service.jobs.webhooks import Webhooks
from aifu_server.service.workflows.cache import Versions, pool_of
from aifu_server.service.workflows.version import Workflow

_CLEAN_UP_SECONDS = 30
_AT_ONCE = 64


def _unknown(job_id: str) -> NotFound:
    return NotFound(
        f"There is no job {quote(job_id)}. It may have been deleted, or have expired ([jobs] keep_seconds)."
    )


class Jobs:
    """An owner is an account's id, or `GATEWAY:USER`."""

    def __init__(
        self,
        runtime: Runtime,
        database: Database,
        outbound: Outbound,
        controllers: Controllers,
        versions: Versions,
        crash_retry: CrashRetry,
    ) -> None:
        self._runtime = runtime
        self._database = database
        self._outbound = outbound
        self._versions = versions
        self._hooks = {"": Hooks()}
        self.webhooks = Webhooks(runtime, database, outbound, self._hooks)
        self._books = Books(runtime.settings, database, controllers, self.webhooks, self._hooks, self._schedule_expiry)
        self._runner = Runner(runtime, database, outbound, self._books, versions, self._hooks, crash_retry)
        self._queued = Backlog(runtime, partial(rows.next_to_run, database), self._runner.attempt)
        self._expiring = Backlog(runtime, lambda of, _, most: rows.next_to_expire(database, of, most), self._expire)
        self._newest = 0.0

    def attach(self, gateway: str, hooks: Hooks) -> None:
        """Before `start`. The jobs of a gateway that is not attached stay as they are."""
        self._hooks[gateway] = hooks

    async def start(self) -> None:
        await self._books.load()
        await self.webhooks.start()
        for owner, name in await rows.queues(self._database):
            plan = (await self._versions.get(name)).plan
            if not isinstance(plan, Plan):
                log.warning("Jobs are held. %s", plan)
            elif gateway_of(owner) in self._hooks:
                self._queued.offer(Lane(pool_of(plan), owner, (owner, name)))
        for gateway in {gateway_of(owner) for owner in self._books.kept} & self._hooks.keys():
            self._expiring.offer(_expiry_lane(gateway))
        for hooks in self._hooks.values():
            hooks.started()

    def wind_down(self) -> None:
        for ending in list(self._books.endings.values()):
            ending.set()

    def counts(self) -> dict[JobState, int]:
        """How many are unfinished, in all."""
        running = len(self._books.attempts)
        return {JobState.QUEUED: self._books.unfinished.total() - running, JobState.RUNNING: running}

    def workers(self, workflow: Workflow) -> int:
        """How many of its jobs can run at once: none while the server or one of its modules is out of order."""
        plan = self._versions.note(workflow)
        troubles = (self._database.writer.trouble, *(module.trouble() for module in plan.modules))
        return 0 if self._runtime.tasks.closing or any(troubles) else pool_of(plan).slots

    async def submit(
        self,
        owner: str,
        workflow: Workflow,
        inputs: Mapping[str, Any],
        options: JobOptions = JobOptions(),  # noqa: B008
        *,
        meta: Mapping[str, Any] | None = None,
        job_id: str | None = None,
        listener: Listener | None = None,
        idempotency: IdempotencyRecord | None = None,
    ) -> Job:
        """`inputs` has a plain value or a `Download` by each port's own name. Returns once the job is on disk.

        If there is a job with this `job_id` already, that one is returned.
        """
        if self._runtime.tasks.closing:
            raise shutting_down()
        if not owner.isprintable():
            raise Malformed("A user's name must be printable text.")
        links = {name: value for name, value in inputs.items() if isinstance(value, Download)}
        for link in links.values():
            if not link.trusted:
                self._outbound.check(link.url)
        encoded = {
            port.name: on_port(port, port.type.encode, value)
            for port in workflow.graph.inputs
            if (value := inputs.get(port.name)) is not None and port.name not in links
        }
        lane = Lane(pool_of(self._versions.note(workflow)), owner, (owner, workflow.version))
        now = time.time()
        self._newest = max(now, math.nextafter(self._newest, math.inf))  # no two alike, since it is a list's cursor
        job = Job(
            *(job_id or str(uuid.uuid4()), owner, workflow.name, workflow.version, JobState.QUEUED, Phase.WAITING),
            created=self._newest,
            due=now,
            expires=options.deadline,
            options=replace(options, links=links, attended=listener is not None),
            meta=dict(meta or {}),
        )

        async def accept() -> Job:
            async with self._books.held(job.id) as earlier:
                if earlier is not None:
                    return earlier
                version = records.keep_version(workflow.version, workflow.pin)
                accepted = await self._books.accept(job, pack(encoded), [version], idempotency)
                if listener:
                    self._books.listeners[job.id] = listener
            self._queued.offer(lane)
            return accepted

        return await self._runtime.tasks.shield(accept())

    async def get(self, job_id: str, owner: str | None = None) -> Job:
        """Raises `NotFound`, also for another's job. Without `owner`, the caller must check whose it is."""
        job = await self._books.find(job_id) if job_id.isascii() else None
        if job is None or owner not in (None, job.owner):
            raise _unknown(job_id)
        return job

    async def wait(self, job: Job, seconds: float | None = None) -> Job:
        """The job once it has ended, or as it is when time is up."""
        if job.ended:
            return job
        ending = self._books.endings.setdefault(job.id, asyncio.Event())
        if not (await self.get(job.id)).ended and not self._runtime.tasks.closing:
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await ending.wait()
        job = await self.get(job.id)
        if not job.ended and self._runtime.tasks.closing:
            raise shutting_down()
        return job

    async def outputs(self, job: Job) -> dict[str, Any]:
        """Plain values by port: a list for a stream, nothing for a port that got nothing. Raises `Gone`."""
        # Looked up again, since the messages of an old copy may be another job's by now.
        return await self._runner.values(await self._books.find(job.id) or replace(job, outputs=0), Kind.OUTPUT)

    async def ports(self, job: Job) -> Sequence[Port]:
        """The output ports of the version that it runs on."""
        return (await self._versions.get(job.version)).outputs

    async def held(self, job: Job) -> str | None:
        """Why an unfinished job cannot run, if it cannot."""
        plan = None if job.ended else (await self._versions.get(job.version)).plan
        return plan if isinstance(plan, str) else None

    async def page(self, owner: str, most: int, state: JobState | None = None, before: float = math.inf) -> list[Job]:
        """The newest first. For the next page, `before` is the last one's `created`."""
        found = await rows.page(self._database, owner, [state] if state else list(JobState), before, most)
        return [self._books.current(job) for job in found]

    async def unfinished(self, gateway: str) -> list[Job]:
        """Of all its owners. For a gateway that keeps their number small."""
        return [self._books.current(job) for job in await rows.unfinished(self._database, gateway)]

    async def note(self, job: Job, **fields: Any) -> Job:
        """Adds to its `meta`, on disk."""
        return await self._change(job, lambda job: replace(job, meta={**job.meta, **fields}))

    async def cancel(self, job: Job) -> Job:
        """Running calls are told. A job that has ended stays as it is."""
        return await self._change(job, lambda job: job if job.ended else self._books.ending(job, JobState.CANCELLED))

    async def delete(self, job: Job) -> None:
        """Cancels it first."""
        job = await self.cancel(job)
        if not job.expired:
            await self._clean_up(job)
        await self._runtime.tasks.shield(self._remove(job.id))

    def accounts(self) -> set[str]:
        """Those that own anything here."""
        return {owner for owner in self._books.kept if not gateway_of(owner)} | self.webhooks.accounts

    async def remove_all(self, account: str) -> None:
        while jobs := await self.page(account, _AT_ONCE):
            await asyncio.gather(*(self._remove(job.id) for job in jobs))
        await self.webhooks.forget(account)

    async def _change(self, job: Job, change: Callable[[Job], Job]) -> Job:
        async def exclusively() -> Job:
            async with self._books.held(job.id) as old:
                if old is None:
                    raise _unknown(job.id)
                if (new := change(old)) is old:
                    return old
                attempt = self._books.attempts.get(job.id)
                new = await self._books.save(old, new, refusable=True)
                if attempt and new.ended:
                    attempt.task.cancel()
                return new

        return await self._runtime.tasks.shield(exclusively())

    async def _remove(self, job_id: str) -> None:
        async with self._books.held(job_id) as job:
            attempt = self._books.attempts.get(job_id)
            if job:
                await self._books.remove(job)
            if attempt:
                attempt.task.cancel()

    def _schedule_expiry(self, job: Job) -> None:
        if job.expires is not None:
            self._expiring.offer(_expiry_lane(job.gateway), job.expires)

    async def _expire(self, job_id: str) -> None:
        job = await self._books.find(job_id)
        if job is None or job.expires is None or job.expires > time.time():
            return
        with suppress(NotFound):
            if not job.ended:
                await self.cancel(job)
            elif job.expired or not job.options.tombstone_seconds:
                await self.delete(job)
            else:
                await self._clean_up(job)
                expires = job.expires + job.options.tombstone_seconds
                await self._change(job, partial(replace, expired=True, expires=expires, outputs=0, outputs_size=0))

    async def _clean_up(self, job: Job) -> None:
        try:
            async with asyncio.timeout(_CLEAN_UP_SECONDS):
                await self._hooks[job.gateway].clean_up(job)
        except Exception as error:
            log.warning("What job %s left elsewhere could not be cleaned up: %r", job.id, error)


def _expiry_lane(gateway: str) -> Lane:
    """A pool each, so that one gateway's slow clean-up holds up no other."""
    return Lane(Pool(gateway, _AT_ONCE), gateway, (gateway, ""))
