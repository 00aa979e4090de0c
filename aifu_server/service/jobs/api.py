"""Gives the protocols what a client can do with jobs."""

import asyncio
import math
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from aifu_server.concurrency.memory import Memory
from aifu_server.concurrency.offload import in_thread
from aifu_server.concurrency.tasks import Tasks, shutting_down
from aifu_server.db.database import Database
from aifu_server.engine.dataflow.plan import Plan
from aifu_server.engine.instances.crash_retry import CrashRetry
from aifu_server.model.datatypes.files import File
from aifu_server.model.datatypes.walk import has_many_parts
from aifu_server.model.errors import Conflict, Gone, Malformed, NotFound
from aifu_server.model.graph import Port
from aifu_server.model.jobs import Download, Job, JobFilter, JobOptions, JobState, Phase, gateway_of
from aifu_server.model.messages import IdempotencyRecord, Kind
from aifu_server.model.names import quote
from aifu_server.model.ports import on_port
from aifu_server.security.outbound import Outbound
from aifu_server.service.jobs.hooks import Hooks
from aifu_server.service.jobs.payloads import pack, stored
from aifu_server.service.jobs.repository import JobRepository, without_inputs
from aifu_server.service.jobs.runner import Runner
from aifu_server.service.jobs.scheduler import FairScheduler, SlotGroup, WorkQueue, log
from aifu_server.service.jobs.webhooks import Webhooks
from aifu_server.service.usage import StoredBytes
from aifu_server.service.workflows.cache import Version, Versions
from aifu_server.service.workflows.version import Workflow
from aifu_server.settings import Settings

_CLEAN_UP_SECONDS = 30
_AT_ONCE = 64


def _unknown(job_id: str) -> NotFound:
    return NotFound(
        f"There is no job {quote(job_id)}. It may have been deleted, or have expired ([jobs] keep_seconds)."
    )


def _slots_of(plan: Plan) -> SlotGroup:
    """Returns the slots that jobs of the same modules share: as many as the narrowest module can work on at once."""
    widths = {module.name: module.options.replicas * (module.options.batch or 1) for module in plan.modules}
    width = min(widths.values(), default=plan.window)
    further = max(list(widths.values()).count(width) - 1, 0)  # one more job for each other module that is as narrow
    return SlotGroup(frozenset(widths), width + further)


def _queue(plan: Plan, owner: str, version: str) -> WorkQueue:
    return WorkQueue(_slots_of(plan), owner, (owner, version))


def _inputs_gone(job: Job) -> Gone:
    return Gone(f"The inputs of job {quote(job.id)} are no longer kept. Submit them again.")


def _held(version: Version) -> str | None:
    if version.damaged or not version.problem:
        return version.problem or None
    return f"Its workflow no longer fits the store. {version.problem} It is kept until that is mended."


class Jobs:
    """Submits, finds, cancels and expires jobs. An owner is an account's id, or `GATEWAY:USER`."""

    def __init__(
        self,
        tasks: Tasks,
        settings: Settings,
        database: Database,
        outbound: Outbound,
        versions: Versions,
        stored_bytes: StoredBytes,
        memory: Memory,
        crash_retry: CrashRetry,
    ) -> None:
        self._tasks = tasks
        self._database = database
        self._outbound = outbound
        self._versions = versions
        self._memory = memory
        self._hooks = {"": Hooks()}
        self.webhooks = Webhooks(tasks, database, outbound, self._hooks)
        self._repository = JobRepository(
            settings, database, stored_bytes, self.webhooks, self._hooks, self._schedule_expiry
        )
        self._runner = Runner(
            tasks, settings, database, outbound, self._repository, versions, self._hooks, memory, crash_retry
        )
        self._queued = FairScheduler(tasks, database.jobs.next_to_run, self._runner.attempt)
        self._expiring = FairScheduler(
            tasks, lambda of, _, most: database.jobs.next_to_expire(of, most), self._expire, now=tasks.clock.time
        )
        self._newest = 0.0

    def attach(self, gateway: str, hooks: Hooks) -> None:
        """Registers a gateway while it is mounted. The jobs of one that is not registered stay as they are."""
        self._hooks[gateway] = hooks

    async def start(self) -> None:
        await self._repository.load()
        await self.webhooks.start()
        for owner, name in await self._database.jobs.queues():
            version = await self._versions.get(name)
            if version.plan is None:
                log.warning("Jobs are held. %s", _held(version))
            elif gateway_of(owner) in self._hooks:
                self._queued.notify(_queue(version.plan, owner, name))
        for gateway in {gateway_of(owner) for owner in self._repository.totals} & self._hooks.keys():
            self._expiring.notify(_expiry_queue(gateway))
        for hooks in self._hooks.values():
            hooks.started()

    def any_running(self) -> bool:
        return bool(self._repository.attempts)

    def wake_waiters(self) -> None:
        for event in list(self._repository.ended.values()):
            event.set()

    def counts(self) -> dict[JobState, int]:
        """Returns how many jobs are queued and how many are running."""
        running = len(self._repository.attempts)
        return {JobState.QUEUED: self._repository.unfinished.total() - running, JobState.RUNNING: running}

    def workers(self, workflow: Workflow) -> int:
        """Returns how many of its jobs can run at once, or 0 while the server or one of its modules cannot work."""
        plan = self._plan(workflow)
        troubles = (self._database.trouble, *(module.trouble() for module in plan.modules))
        return 0 if self._tasks.closing or any(troubles) else _slots_of(plan).slots

    async def submit(
        self,
        owner: str,
        workflow: Workflow,
        inputs: Mapping[str, Any],
        options: JobOptions = JobOptions(),  # noqa: B008
        *,
        meta: Mapping[str, Any] | None = None,
        job_id: str | None = None,
        label: str | None = None,
        idempotency: IdempotencyRecord | None = None,
    ) -> Job:
        """Queues a job, and returns it once it is on disk. A `job_id` must be new.

        `inputs` has a plain value or a `Download` under each port's own name.
        """
        if self._tasks.closing:
            raise shutting_down()
        if not owner.isprintable():
            raise Malformed("A user's name must be printable text.")
        links = {name: value for name, value in inputs.items() if isinstance(value, Download)}
        for link in links.values():
            if not link.trusted:
                self._outbound.check(link.url)

        def encode() -> bytes | File:
            given = ((port, inputs.get(port.name)) for port in workflow.graph.inputs if port.name not in links)
            return pack(
                {port.name: on_port(port, partial(stored, port), value) for port, value in given if value is not None}
            )

        packed = await in_thread(encode) if any(map(has_many_parts, inputs.values())) else encode()
        queue = _queue(self._plan(workflow), owner, workflow.version)
        now = time.time()
        self._newest = max(now, math.nextafter(self._newest, math.inf))  # no two alike, since it is a list's cursor
        job = Job(
            *(job_id or str(uuid.uuid4()), owner, workflow.name, workflow.version, JobState.QUEUED, Phase.WAITING),
            created=self._newest,
            due=self._tasks.clock.steady(),
            expires=options.deadline,
            options=replace(options, links=links, revision=workflow.revision),
            meta=dict(meta or {}),
            label=label,
        )
        await self.make_room(owner, len(packed))

        async def accept() -> Job:
            accepted = await self._repository.add(job, packed, workflow.snapshot, idempotency)
            self._queued.notify(queue, new=job.id)
            return accepted

        return await self._tasks.shield(accept())

    async def get(self, job_id: str, owner: str | None = None) -> Job:
        """Returns a job. Raises `NotFound`, also for another's. Without `owner`, the caller must check whose it is."""
        job = await self._repository.find(job_id) if job_id.isascii() else None
        if job is None or owner not in (None, job.owner):
            raise _unknown(job_id)
        return job

    async def wait(self, job: Job, seconds: float | None = None) -> Job:
        """Returns the job once it has ended, or as it is when time is up."""
        if job.ended:
            return job
        event = self._repository.ended.setdefault(job.id, asyncio.Event())
        if not (await self.get(job.id)).ended:
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    if not self._tasks.closing:
                        await event.wait()
                    # While the server drains, a running attempt may still finish, but no other begins.
                    while self._tasks.closing and (attempt := self._repository.attempts.get(job.id)):
                        await asyncio.wait([attempt.task])
        job = await self.get(job.id)
        if not job.ended and self._tasks.closing:
            raise shutting_down()
        return job

    async def outputs(self, job: Job) -> dict[str, Any]:
        """Returns plain values by port: a list for a stream, and nothing for a skipped port. Raises `Gone`."""
        await self._runner.reserve(self._memory.of_task(job.owner), job.outputs_size)
        # Looked up again, since the messages of an old copy may be another job's by now.
        return await self._runner.values(await self._repository.find(job.id) or job._replace(outputs=0), Kind.OUTPUT)

    async def inputs(self, job: Job) -> tuple[Sequence[Port], dict[str, Any]]:
        """Returns the input ports of the job's version, and the plain values that were sent. Raises `Gone`."""
        await self._runner.reserve(self._memory.of_task(job.owner), job.inputs_size)
        job = await self.get(job.id)  # an old copy's message may be another job's by now
        if not job.inputs:
            raise _inputs_gone(job)
        return (await self._versions.get(job.version)).inputs, await self._runner.values(job, Kind.INPUT)

    async def ports(self, job: Job) -> Sequence[Port]:
        """Returns the output ports of the version that it runs on."""
        return (await self._versions.get(job.version)).outputs

    async def why_waiting(self, job: Job) -> str | None:
        """Returns why an unfinished job cannot run, or None if it can."""
        if job.ended:
            return None
        version = await self._versions.get(job.version)
        return version.plan.outage() if version.plan else _held(version)

    async def page(self, owner: str, most: int, wanted: JobFilter = JobFilter()) -> list[Job]:  # noqa: B008
        """Returns an owner's jobs, the newest first."""
        found = await self._database.jobs.newest(owner, wanted, most)
        return [self._repository.current(job) for job in found]

    async def unfinished(self, gateway: str) -> list[Job]:
        """Returns all of a gateway's unfinished jobs, so it suits a gateway that keeps their number small."""
        return [self._repository.current(job) for job in await self._database.jobs.unfinished(gateway)]

    async def note(self, job: Job, **fields: Any) -> Job:
        """Adds fields to the job's `meta`, and commits them."""
        return await self._change(job, lambda job: job._replace(meta={**job.meta, **fields}))

    async def cancel(self, job: Job) -> Job:
        """Cancels a job and its running calls. A job that has ended stays as it is."""
        return await self._change(
            job, lambda job: job if job.ended else self._repository.as_ended(job, JobState.CANCELLED)
        )

    async def retry(self, job: Job) -> Job:
        """Queues a job that has failed or was cancelled again, with all its retries."""
        version = await self._versions.get(job.version)

        def queued(job: Job) -> Job:
            if job.state not in (JobState.FAILED, JobState.CANCELLED):
                raise Conflict(f"Only a failed or cancelled job can be tried again, and this one is {job.state}.")
            if not job.inputs:
                raise _inputs_gone(job)
            self._repository.check_count(job.owner)
            options = replace(job.options, reruns=job.options.reruns + 1)
            names, due = (job.id, job.owner, job.workflow, job.version), self._tasks.clock.steady()
            fresh = Job(*names, JobState.QUEUED, Phase.WAITING, job.created, due)
            return fresh._replace(inputs=job.inputs, inputs_size=job.inputs_size, options=options, label=job.label)

        async def retry() -> Job:
            again = await self._change(job, queued)
            if version.plan:
                self._queued.notify(_queue(version.plan, job.owner, job.version))
            return again

        return await self._tasks.shield(retry())

    async def delete(self, job: Job) -> None:
        """Cancels a job, and deletes it with its results."""
        job = await self.cancel(job)
        if not job.expired:
            await self._clean_up(job)
        await self._tasks.shield(self._remove(job.id))

    def accounts(self) -> set[str]:
        """Returns the accounts that have jobs or a webhook secret."""
        return {owner for owner in self._repository.totals if not gateway_of(owner)} | self.webhooks.accounts

    async def remove_all(self, account: str) -> None:
        while jobs := await self.page(account, _AT_ONCE):
            await asyncio.gather(*(self._remove(job.id) for job in jobs))
        await self.webhooks.forget(account)

    async def make_room(self, owner: str, size: int) -> None:
        """Drops the inputs of the owner's oldest ended jobs, for as long as they keep this many new bytes out."""
        while not self._repository.has_room(owner, size):
            if not (ended := await self._database.jobs.ended_with_inputs(owner, 1)):
                return
            with suppress(NotFound):
                await self._change(ended[0], lambda job: without_inputs(job) if job.ended else job)

    def _plan(self, workflow: Workflow) -> Plan:
        plan = self._versions.of(workflow).plan
        assert plan is not None
        return plan

    async def _change(self, job: Job, change: Callable[[Job], Job]) -> Job:
        async def exclusively() -> Job:
            async with self._repository.locked(job.id) as old:
                if old is None:
                    raise _unknown(job.id)
                if (new := change(old)) is old:
                    return old
                attempt = self._repository.attempts.get(job.id)
                new = await self._repository.save(old, new, fail_fast=True)
                if attempt and new.ended:
                    attempt.task.cancel()
                return new

        return await self._tasks.shield(exclusively())

    async def _remove(self, job_id: str) -> None:
        async with self._repository.locked(job_id) as job:
            attempt = self._repository.attempts.get(job_id)
            if job:
                await self._repository.delete(job)
            if attempt:
                attempt.task.cancel()

    def _schedule_expiry(self, job: Job) -> None:
        if job.expires is not None:
            self._expiring.notify(_expiry_queue(job.gateway), job.expires)

    async def _expire(self, job_id: str) -> None:
        job = await self._repository.find(job_id)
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
                await self._change(job, partial(Job._replace, expired=True, expires=expires, outputs=0, outputs_size=0))

    async def _clean_up(self, job: Job) -> None:
        try:
            async with asyncio.timeout(_CLEAN_UP_SECONDS):
                await self._hooks[job.gateway].clean_up(job)
        except Exception as error:
            log.warning("What job %s left elsewhere could not be cleaned up: %r", job.id, error)


def _expiry_queue(gateway: str) -> WorkQueue:
    """Returns a queue with slots of its own, so that one gateway's slow clean-up holds up no other."""
    return WorkQueue(SlotGroup(gateway, _AT_ONCE), gateway, (gateway, ""))
