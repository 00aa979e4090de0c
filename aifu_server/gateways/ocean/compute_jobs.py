"""Runs Ocean's compute jobs as aifu's jobs, with Ocean's own facts in each job's `meta`."""

import asyncio
import math
import secrets
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from aifu_server.concurrency.offload import in_thread
from aifu_server.gateways.ocean import inputs
from aifu_server.gateways.ocean.algorithms import Program, Programs
from aifu_server.gateways.ocean.crypto import Key
from aifu_server.gateways.ocean.errors import Denied
from aifu_server.gateways.ocean.files import Files
from aifu_server.gateways.ocean.identity import Nonces
from aifu_server.gateways.ocean.results import describe_outputs
from aifu_server.gateways.ocean.settings import Environment, OceanSettings
from aifu_server.model.errors import Busy, Gone, NotFound, Unavailable
from aifu_server.model.jobs import Job, JobFilter, JobOptions
from aifu_server.service.jobs.hooks import Hooks
from aifu_server.service.service import Service

GATEWAY = "ocean"

_PAGE = 200


class ComputeJobs(Hooks):
    """Starts, finds and stops compute jobs, and fetches their input files when they run."""

    def __init__(
        self, service: Service, settings: OceanSettings, key: Key, programs: Programs, files: Files, nonces: Nonces
    ) -> None:
        self._tasks = service.tasks
        self._jobs = service.jobs
        self._settings = settings
        self._key = key
        self._programs = programs
        self._files = files
        self._nonces = nonces
        self._admitting = asyncio.Lock()

    async def start(
        self, consumer: str, environment: Environment, program: Program, values: Mapping[str, Any], **meta: Any
    ) -> Job:
        """Submits a job. `meta` has `datasets`, `algorithm`, `agreement`, `paid_until` and the encrypted `files`."""
        meta |= {"environment": environment.id, "checksum": program.checksum}
        options = JobOptions(deadline=min(meta["paid_until"], time.time() + environment.max_job_seconds))

        async def admit() -> Job:
            async with self._admitting:
                unfinished = await self._jobs.unfinished(GATEWAY)
                if any(job.meta["agreement"] == meta["agreement"] for job in unfinished):
                    raise Denied({"order": "in_use"})
                if sum(job.meta["environment"] == environment.id for job in unfinished) >= environment.max_jobs:
                    raise Unavailable("The compute environment is full. Try again later.")
                owner, job_id = f"{GATEWAY}:{consumer}", secrets.token_hex(16)
                return await self._jobs.submit(owner, program.workflow, values, options, meta=meta, job_id=job_id)

        try:
            return await self._tasks.shield(admit())
        except Busy:
            raise Unavailable("This address has too many jobs. Delete some, or try again later.") from None

    async def busy_environments(self) -> list[str]:
        """Returns the environment's id for each unfinished job."""
        return [job.meta["environment"] for job in await self._jobs.unfinished(GATEWAY)]

    async def get(self, consumer: str, job_id: str) -> Job:
        """Returns one of the consumer's jobs, or raises `NotFound`."""
        return await self._jobs.get(job_id, f"{GATEWAY}:{consumer}")

    async def of(self, consumer: str) -> list[Job]:
        """Returns all of the consumer's jobs, the newest first."""
        jobs: list[Job] = []
        owner = f"{GATEWAY}:{consumer}"
        while page := await self._jobs.page(owner, _PAGE, JobFilter(before=jobs[-1].created if jobs else math.inf)):
            jobs += page
        return jobs

    async def stop(self, job: Job) -> Job:
        return job if job.ended else await self._jobs.cancel(await self._jobs.note(job, stop_requested=True))

    def started(self) -> None:
        self._tasks.spawn(self._end_orphans())

    async def _end_orphans(self) -> None:
        """Cancels the jobs whose workflow is gone or has changed, which would otherwise wait for it to come back."""
        for job in await self._jobs.unfinished(GATEWAY):
            if self._program(job) is None:
                with suppress(NotFound):
                    await self._jobs.cancel(await self._jobs.note(job, orphaned=True))

    def _program(self, job: Job) -> Program | None:
        """Returns the workflow that the data's owner approved for this job, or None if it is no longer offered."""
        offered = self._programs.offered(job.meta["environment"])
        return next((each for each in offered if each.checksum == job.meta["checksum"]), None)

    def fetches(self, job: Job) -> bool:
        return True

    async def fetch(self, job: Job) -> Mapping[str, Any]:
        if (program := self._program(job)) is None:
            raise Gone("The workflow is gone or has changed.")
        ports = program.workflow.graph.inputs
        return await inputs.fetch(self._files, self._key, job.meta["files"], ports, self._settings.max_input_bytes)

    def stores(self, job: Job) -> bool:
        return True

    async def store(self, job: Job, outputs: Mapping[str, Any]) -> None:
        """Records the outputs' names and sizes, so that a status need not load the outputs."""
        ports = await self._jobs.ports(job)
        await self._jobs.note(job, outputs=await in_thread(describe_outputs, ports, outputs))

    async def clean_up(self, job: Job) -> None:
        await self._nonces.forget_job(job.id)
