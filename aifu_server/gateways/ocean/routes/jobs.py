"""Serves the compute routes for an existing job: status, stop, delete and result."""

from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from typing import Any

from aifu_server.gateways.ocean.calls import SERVICES, Call
from aifu_server.gateways.ocean.errors import Denied, Invalid
from aifu_server.gateways.ocean.fields import Address, Did, Model, Text, Whole, required
from aifu_server.gateways.ocean.identity import Claim
from aifu_server.gateways.ocean.results import Status, describe, open_result
from aifu_server.model.errors import Gone, NotFound
from aifu_server.model.jobs import Job

_SIGNED = ("consumerAddress", "jobId", "documentId")


class _Filters(Model):
    consumer_address: Address | None = None
    job_id: Text | None = None
    document_id: Did | None = None


def described(call: Call, jobs: Iterable[Job], status: Status | None = None) -> list[dict[str, Any]]:
    origin = call.provider.settings.public_url or call.ctx.auth.base_url(call.ctx.request)
    return [describe(job, f"{origin}{SERVICES}/computeResult", status) for job in jobs]


async def status(call: Call) -> Any:
    """Reports jobs. A job's id, which cannot be guessed, does in place of a signature, since browsers send none."""
    given = call.fields.read(_Filters)
    _need_one(call, *_SIGNED)
    if call.token or call.fields.has("signature"):
        claim = await call.claim(given.consumer_address, *_SIGNED)
    elif given.consumer_address and given.job_id:
        claim = Claim(given.consumer_address)
    else:
        raise Invalid(required("signature"))
    return described(call, await _matching(call, claim, given))


async def stop(call: Call) -> Any:
    return described(call, await _change(call, call.provider.jobs.stop, *_SIGNED))


async def delete(call: Call) -> Any:
    async def remove(job: Job) -> Job:
        job = await call.provider.jobs.stop(job)
        await call.ctx.service.jobs.delete(job)
        return job

    return described(call, await _change(call, remove, "jobId", "documentId"), Status.JOB_DELETED_SUCCESSFULLY)


async def _change(call: Call, change: Callable[[Job], Awaitable[Job]], *one_of: str) -> list[Job]:
    given, changed = call.read_signed(_Filters), []
    _need_one(call, *one_of)
    for job in await _matching(call, await call.claim(given.consumer_address, *_SIGNED), given):
        with suppress(NotFound):  # deleted meanwhile
            changed.append(await change(job))
    return changed


def _need_one(call: Call, *names: str) -> None:
    if not any(map(call.fields.has, names)):
        raise Invalid(required(*names))


async def _matching(call: Call, claim: Claim, given: _Filters) -> list[Job]:
    """Returns the jobs that match, and spends the nonce, or a status's signature could be replayed as a delete."""
    if given.job_id:
        jobs = [await _claimed(call, claim, given.job_id)]
    else:
        await call.provider.nonces.spend(claim)
        jobs = await call.provider.jobs.of(claim.address)
    return [job for job in jobs if given.document_id in (None, job.meta["datasets"][0])]


async def _claimed(call: Call, claim: Claim, job_id: str, *, remember: bool = False) -> Job:
    """Returns the job, then spends the nonce. In the other order, a truncated id's last digits could join the nonce."""
    try:
        job = await call.provider.jobs.get(claim.address, job_id)
    except NotFound:
        raise Denied("Job not found", 404) from None
    await call.provider.nonces.spend_on_job(claim, job.id, remember=remember)
    return job


class _Result(Model):
    consumer_address: Address | None = None
    job_id: Text
    index: Whole


async def result(call: Call) -> Any:
    given = call.read_signed(_Result)
    claim = await call.claim(given.consumer_address, "consumerAddress", "jobId", "index")
    job = await _claimed(call, claim, given.job_id, remember=True)
    try:
        file = await open_result(call.ctx.service.jobs, job, given.index)
    except Gone:  # deleted meanwhile
        raise Denied("Job not found", 404) from None
    return await call.send(file, file.name, f"result{given.index}")
