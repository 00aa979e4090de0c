"""Jobs: work that nobody has to wait for."""

import math
import uuid
from functools import partial
from typing import Any

import orjson
from aiohttp import hdrs, web
from pydantic import ConfigDict, Field

from aifu_server.concurrency.offload import converting
from aifu_server.model.codec import to_json
from aifu_server.model.errors import Malformed
from aifu_server.model.lifecycle import timestamp
from aifu_server.model.names import quote, suggest
from aifu_server.security.caller import DATA
from aifu_server.service.idempotency import Sign
from aifu_server.service.jobs import Job, JobState, Terms
from aifu_server.service.ports import complete, inputs_from_json
from aifu_server.web.http.bodies import Body, idempotency_key, parse_model, query_number, read_body
from aifu_server.web.http.problems import problem
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import Ask, Route

JOBS = "/aifu/v1/jobs"

_LONGEST_WAIT = 300
_PAGE, _LONGEST_PAGE = 100, 1000


class Submission(Body):
    model_config = ConfigDict(extra="forbid")  # or a mistyped `webhook` would never be missed

    workflow: str
    inputs: dict[str, Any] = Field(default_factory=dict)
    webhook: str | None = None
    retries: int = Field(default=0, ge=0, le=100)
    retry_delay: float = Field(default=1, ge=0, le=86_400)


async def _summary(ask: Ask, job: Job) -> dict[str, Any]:
    attempts = job.failures + (job.state is JobState.RUNNING or job.state is JobState.SUCCEEDED)
    described: dict[str, Any] = {"id": job.id, "workflow": job.workflow, "state": job.state}
    described |= {"progress": job.progress or 0.0, "attempts": attempts}
    times = {"created": job.created, "started": job.started, "ended": job.ended, "expires": job.expires}
    described |= {name: timestamp(seconds) for name, seconds in times.items() if seconds is not None}
    if job.error:
        described["error"] = problem(job.error) | {"request_id": job.id}  # which is what its log lines carry
    if reason := await ask.service.jobs.held(job):
        described["reason"] = reason
    return described


async def _answer(ask: Ask, job: Job) -> web.Response:
    described = await _summary(ask, job)
    if job.state is not JobState.SUCCEEDED:
        return json_response(described)
    outputs, ports = await ask.service.jobs.outputs(job), await ask.service.jobs.ports(job)

    def written() -> bytes:
        shown = {port.name: to_json(port, outputs[port.name]) for port in ports if port.name in outputs}
        return orjson.dumps(described | {"outputs": shown})

    return json_response(await converting(job.outputs_size, written))


async def _job_of(ask: Ask) -> Job:
    return await ask.service.jobs.get(ask.path["job"], ask.caller.id)


async def submit(ask: Ask) -> web.Response:
    """Submit a job. The answer means that it is on disk."""
    service, key, body = ask.service, idempotency_key(ask), await read_body(ask)

    async def act(sign: Sign | None) -> bytes:
        asked = await converting(len(body), partial(parse_model, body, Submission))
        workflow = await service.workflows.get(ask.caller, asked.workflow)
        ports = workflow.graph.inputs
        values = complete(ports, await converting(len(body), partial(inputs_from_json, ports, asked.inputs)))
        if asked.webhook is not None:
            service.outbound.check(asked.webhook)
        job_id = str(uuid.uuid4())
        answer = orjson.dumps({"id": job_id, "state": JobState.QUEUED})
        inputs = {port.name: value for port, value in zip(ports, values, strict=True)}
        terms = Terms(retries=asked.retries, retry_delay=asked.retry_delay, webhook=asked.webhook)
        await service.jobs.submit(ask.caller.id, workflow, inputs, terms, job_id=job_id, receipt=sign and sign(answer))
        return answer

    answer = await (service.receipts.once((ask.caller.id, "job", key), [body], act) if key else act(None))
    response = json_response(answer, 202)
    response.headers[hdrs.LOCATION] = f"{JOBS}/{orjson.loads(answer)['id']}"
    return response


async def show(ask: Ask) -> web.Response:
    """Get a job's state, and its outputs once it has succeeded. `wait` waits that many seconds for its end."""
    seconds, job = query_number(ask, "wait", _LONGEST_WAIT), await _job_of(ask)
    if seconds:
        with ask.service.waits.open(ask.caller.id):
            job = await ask.service.jobs.wait(job, seconds)
    return await _answer(ask, job)


async def cancel(ask: Ask) -> web.Response:
    """Cancel a job. One that has ended stays as it is."""
    return json_response(await _summary(ask, await ask.service.jobs.cancel(await _job_of(ask))))


async def delete(ask: Ask) -> web.Response:
    """Delete a job and its results, cancelling it first."""
    await ask.service.jobs.delete(await _job_of(ask))
    return json_response({})


async def page(ask: Ask) -> web.Response:
    """List this account's jobs, the newest first. Takes `state`, `limit`, and the last page's `next` as `cursor`."""
    word = ask.request.query.get("state", "").lower()
    if word and word not in list(JobState):
        raise Malformed(f"There is no state {quote(word)}. {suggest(word, (state.value for state in JobState))}")
    limit = query_number(ask, "limit", _LONGEST_PAGE)
    most, before = _PAGE if limit is None else max(int(limit), 1), query_number(ask, "cursor") or math.inf
    jobs = await ask.service.jobs.page(ask.caller.id, most + 1, JobState(word) if word else None, before)
    following = repr(jobs[most - 1].created) if len(jobs) > most else None
    return json_response({"jobs": [await _summary(ask, job) for job in jobs[:most]], "next": following})


async def webhook_secret(ask: Ask) -> web.Response:
    """Get the secret that signs this account's webhooks."""
    return json_response({"secret": await ask.service.jobs.webhooks.secret(ask.caller.id)})


ROUTES = [
    Route("POST", JOBS, DATA, submit),
    Route("GET", JOBS, DATA, page),
    Route("GET", JOBS + "/{job}", DATA, show),
    Route("POST", JOBS + "/{job}/cancel", DATA, cancel),
    Route("DELETE", JOBS + "/{job}", DATA, delete),
    Route("GET", "/aifu/v1/webhook-secret", DATA, webhook_secret),
]
