"""Makes one attempt at a job: fetches its inputs, runs its exchange, and stores its results."""

import asyncio
import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any

from aifu_server.concurrency.memory import SMALL_BYTES, Hold, Memory
from aifu_server.concurrency.offload import offload
from aifu_server.concurrency.patience import patiently
from aifu_server.concurrency.tasks import Tasks
from aifu_server.db.database import Database
from aifu_server.engine.dataflow.driver import run_once
from aifu_server.engine.instances.crash_retry import MOST_CRASHES, CrashRetry, too_many_crashes
from aifu_server.logs import request_id
from aifu_server.model.codec import from_file
from aifu_server.model.datatypes.files import File
from aifu_server.model.errors import (
    AifuError,
    Damaged,
    Gone,
    Interrupted,
    Malformed,
    Refused,
    UnsupportedMedia,
)
from aifu_server.model.forms import is_binary
from aifu_server.model.graph import Port
from aifu_server.model.jobs import Download, Job, JobState, Phase
from aifu_server.model.messages import Kind
from aifu_server.model.names import quote
from aifu_server.model.ports import require_inputs
from aifu_server.model.sinks import Collector
from aifu_server.security.outbound import Outbound
from aifu_server.service.jobs.hooks import Hooks
from aifu_server.service.jobs.payloads import pack, stored, unpack
from aifu_server.service.jobs.repository import Attempt, JobRepository
from aifu_server.service.jobs.scheduler import log
from aifu_server.service.workflows.cache import Version, Versions
from aifu_server.settings import Settings

_FINAL = (Refused, Malformed, UnsupportedMedia, Interrupted, Damaged)
"""Another attempt would fail in the same way."""


def _stored_form(port: Port, value: Any) -> Any:
    if not (port.type.raw or is_binary(port.type.layout)):
        port.type.to_json(value)  # fails now, as NaN does, rather than whenever the result is read
    return stored(port, value)


class Runner:
    """Runs the jobs that the scheduler starts."""

    def __init__(
        self,
        tasks: Tasks,
        settings: Settings,
        database: Database,
        outbound: Outbound,
        repository: JobRepository,
        versions: Versions,
        hooks: Mapping[str, Hooks],
        memory: Memory,
        crash_retry: CrashRetry,
    ) -> None:
        self._crash_retry = crash_retry
        self._tasks = tasks
        self._database = database
        self._outbound = outbound
        self._repository = repository
        self._versions = versions
        self._hooks = hooks
        self._limits = settings.limits
        self._memory = memory

    async def reserve(self, hold: Hold, size: int) -> None:
        """Waits for the memory to load a job's payload. What exceeds `message_bytes` is files, which stay on disk."""
        if size > SMALL_BYTES:
            await hold.grow(min(size, self._limits.message_bytes))

    async def values(self, job: Job, kind: Kind) -> dict[str, Any]:
        """Returns a job's inputs or its outputs, as plain values by port."""
        message = job.payloads().get(kind)
        version = await self._versions.get(job.version)
        if version.damaged:
            raise Damaged(version.problem)
        ports = version.inputs if kind is Kind.INPUT else version.outputs
        packed = await self._database.jobs.payload(message, any(port.files for port in ports)) if message else None
        if packed is None:
            raise Gone(f"Job {quote(job.id)} has no results: it has expired, was deleted, or has not succeeded.")
        return await offload(len(packed), partial(unpack, ports, packed))

    async def attempt(self, job_id: str) -> bool:
        """Runs the job if it is due, and returns True if that ends it. Whoever else ends it cancels this task."""
        repository, task = self._repository, asyncio.current_task()
        assert task is not None
        request_id.set(job_id)  # what its modules log can be found by that
        while True:
            async with repository.locked(job_id) as job:
                if job is None or job.ended or (job.phase is Phase.RETRYING and job.due > self._tasks.clock.steady()):
                    return False
                if job.options.deadline is not None and job.options.deadline <= time.time():
                    await repository.save(job, repository.as_ended(job, JobState.CANCELLED))
                    return True
                plan = (await self._versions.get(job.version)).plan
                if plan is None or job.outputs or not plan.outage():
                    attempt = repository.attempts[job_id] = Attempt(job, task)
                    break
            await plan.available()  # it stays queued meanwhile, and may be cancelled
            if self._tasks.closing:
                return False
        try:
            await self._run_to_end(attempt)
            return job_id not in repository.attempts
        except asyncio.CancelledError:
            if self._tasks.closing:  # an orderly shutdown is no crash
                self._database.jobs.undo_attempt(job)
            raise
        finally:
            repository.attempts.pop(job_id, None)

    async def _run_to_end(self, attempt: Attempt) -> None:
        try:
            with Hold(self._memory, attempt.job.owner, queued=True) as hold:
                await self.reserve(hold, attempt.job.size)
                outputs = None if attempt.job.outputs else await self._run(attempt)
                hooks = self._hooks[attempt.job.gateway]
                if hooks.stores(attempt.job):
                    await self._change(
                        attempt, partial(Job._replace, state=JobState.RUNNING, phase=Phase.STORING), outputs
                    )
                    outputs = None
                    await hooks.store(attempt.job, await patiently(self.values, attempt.job, Kind.OUTPUT))
        except AifuError as error:
            await self._change(attempt, partial(self._failed, error))
        except Exception:
            log.exception("Job %s failed inside the server", attempt.job.id)
            fault = AifuError("The server could not run this job; its log has the details.")
            await self._change(attempt, partial(self._failed, fault))
        else:
            await self._change(attempt, partial(self._repository.as_ended, state=JobState.SUCCEEDED), outputs)

    async def _change(
        self, attempt: Attempt, change: Callable[[Job], Job], outputs: bytes | File | None = None
    ) -> None:
        async def save() -> None:
            async with self._repository.locked(attempt.job.id) as job:
                assert job is not None
                await self._repository.save(job, change(job), outputs=outputs)

        await patiently(save)

    def _failed(self, error: AifuError, job: Job) -> Job:
        job = job._replace(failures=job.failures + 1)
        if job.failures > job.options.retries or job.phase is Phase.STORING or isinstance(error, _FINAL):
            return self._repository.as_ended(job, JobState.FAILED, error)
        due = self._tasks.clock.steady() + job.options.retry_delay
        return job._replace(state=JobState.QUEUED, phase=Phase.RETRYING, due=due, error=error, progress=None, crashes=0)

    async def _run(self, attempt: Attempt) -> bytes | File:
        job = attempt.job
        interrupted = job.state is JobState.RUNNING  # the server died while it ran
        if job.crashes >= MOST_CRASHES:
            raise too_many_crashes()
        version, hooks = await patiently(self._versions.get, job.version), self._hooks[job.gateway]
        fetches = hooks.fetches(job)
        phase = Phase.FETCHING if fetches or job.options.links else Phase.RUNNING
        async with self._crash_retry.lock(job.crashes) if interrupted else nullcontext():
            begun = partial(Job._replace, state=JobState.RUNNING, phase=phase, started=time.time(), error=None)
            await self._change(attempt, partial(begun, crashes=job.crashes + interrupted))
            values = await patiently(self.values, job, Kind.INPUT)
            for port in version.inputs:
                if link := job.options.links.get(port.name):
                    values[port.name] = await self._download(port, link)
            if fetches:
                values |= await hooks.fetch(attempt.job)
            attempt.job = attempt.job._replace(phase=Phase.RUNNING)
            return await self._exchange(attempt, version, values)

    async def _download(self, port: Port, link: Download) -> Any:
        try:
            file = await self._outbound.fetch(link.url, limit=link.limit, seconds=link.seconds, trusted=link.trusted)
            if link.media_types and file.media_type not in (each.lower() for each in link.media_types):
                raise UnsupportedMedia(f"The file is {quote(file.media_type)}, not {' or '.join(link.media_types)}.")
            return await offload(len(file.body), partial(from_file, port, file.body))
        except AifuError as error:
            raise type(error)(f"{quote(link.field)}: {error.detail}", **error.extra | {"field": link.field}) from None

    async def _exchange(self, attempt: Attempt, version: Version, values: Mapping[str, Any]) -> bytes | File:
        plan = version.plan
        assert plan is not None
        inputs = require_inputs(plan.graph.inputs, [values.get(port.name) for port in plan.graph.inputs])
        sink = Collector(plan.graph.outputs, _stored_form, self._limits.queue_bytes)

        def on_progress(fraction: float, by_module: bool) -> None:
            attempt.progress = fraction

        await run_once(self._tasks, attempt.job.owner, plan, inputs, sink, on_progress, queued=True)
        return pack(sink.outputs)
