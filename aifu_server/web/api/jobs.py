"""Serves jobs, which are work that nobody has to wait for."""

import math
import uuid
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any

import orjson
from aiohttp import hdrs, web
from pydantic import ConfigDict, Field

from aifu_server.concurrency.offload import offload
from aifu_server.model.bundles import queued_input
from aifu_server.model.codec import Encoding, as_json, has_raw_form, to_json
from aifu_server.model.datatypes.files import File
from aifu_server.model.errors import Conflict, Malformed, NotFound, Refused
from aifu_server.model.forms import is_binary, to_parts
from aifu_server.model.graph import Port
from aifu_server.model.jobs import Job, JobFilter, JobOptions, JobState
from aifu_server.model.lifecycle import timestamp
from aifu_server.model.multipart import join
from aifu_server.model.names import quote, suggest
from aifu_server.model.ports import inputs_from_json, on_port, port_named, require_inputs
from aifu_server.model.sinks import rendered
from aifu_server.security.caller import DATA
from aifu_server.service.idempotency import Keyed, RecordFactory
from aifu_server.service.workflows.version import Workflow
from aifu_server.web.api.workflows import describe_port
from aifu_server.web.http.bodies import Body, idempotency_key, page_size, parse_model, query_number, read_body
from aifu_server.web.http.inputs import read_inputs
from aifu_server.web.http.negotiation import accepted_encoding, bare_body, parts_response, value_response, wants_parts
from aifu_server.web.http.problems import problem
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import RequestContext, Route

JOBS = "/aifu/v1/jobs"

_LONGEST_WAIT = 300


class Submission(Body):
    """Holds the body of a request that submits a job."""

    model_config = ConfigDict(extra="forbid")  # or a mistyped `webhook` would never be missed

    workflow: str
    inputs: dict[str, Any] = Field(default_factory=dict)
    label: str | None = Field(default=None, min_length=1, max_length=255, pattern=r"^[^\x00-\x1f\x7f]*$")
    webhook: str | None = None
    retries: int = Field(default=0, ge=0, le=100)
    retry_delay: float = Field(default=1, ge=0, le=86_400)


async def _summary(ctx: RequestContext, job: Job) -> dict[str, Any]:
    attempts = job.failures + (job.state is JobState.RUNNING or job.state is JobState.SUCCEEDED)
    described: dict[str, Any] = {"id": job.id, "workflow": job.workflow, "state": job.state}
    described |= {"progress": job.progress or 0.0, "attempts": attempts}
    times = {"created": job.created, "started": job.started, "ended": job.ended, "expires": job.expires}
    described |= {name: timestamp(seconds) for name, seconds in times.items() if seconds is not None}
    if job.options.revision:
        described["revision"] = job.options.revision
    if job.label is not None:
        described["label"] = job.label
    if job.error:
        described["error"] = problem(job.error, ctx.caller) | {"request_id": job.id}  # as its log lines have it
    if reason := await ctx.service.jobs.why_waiting(job):
        described["reason"] = reason
    return described


async def _answer(ctx: RequestContext, job: Job) -> web.Response:
    described = await _summary(ctx, job)
    if job.state is not JobState.SUCCEEDED:
        return json_response(described)
    ports = await ctx.service.jobs.ports(job)
    described |= {"ports": list(map(describe_port, ports)), "outputs_url": f"{JOBS}/{job.id}/outputs"}
    too_large = any(port.files for port in ports) and job.outputs_size > ctx.service.settings.limits.message_bytes
    if too_large or (ctx.request.query.get("binary") == "false" and any(is_binary(port.type.layout) for port in ports)):
        return json_response(described)
    outputs = await ctx.service.jobs.outputs(job)

    def written() -> bytes:
        with suppress(Malformed):  # JSON cannot hold a tensor's NaN
            described["outputs"] = {
                port.name: to_json(port, outputs[port.name]) for port in ports if port.name in outputs
            }
        return orjson.dumps(described)

    return json_response(await offload(job.outputs_size, written))


async def _job_of(ctx: RequestContext) -> Job:
    return await ctx.service.jobs.get(ctx.path["job"], ctx.caller.id)


_Read = Callable[[], Awaitable[tuple[Submission, Workflow, list[Any]]]]


async def _in_body(ctx: RequestContext) -> tuple[Iterable[str | bytes | File], _Read]:
    """Returns what identifies a submission that is all JSON, and a function that reads it."""
    body = await read_body(ctx)

    async def read() -> tuple[Submission, Workflow, list[Any]]:
        if ctx.request.content_type.startswith("multipart/"):
            raise Malformed("A job with a multipart body names its workflow in the query: ?workflow=NAME.")
        asked = await offload(len(body), partial(parse_model, body, Submission))
        workflow = await ctx.service.workflows.get(ctx.caller, asked.workflow)
        ports = workflow.graph.inputs
        return (
            asked,
            workflow,
            require_inputs(ports, await offload(len(body), partial(inputs_from_json, ports, asked.inputs))),
        )

    return [body], read


async def _in_query(ctx: RequestContext) -> tuple[Iterable[str | bytes | File], _Read]:
    """Does the same for a submission whose options are in the query, and whose body is like that of a run."""
    options = {name: text for name, text in ctx.request.query.items() if not name.startswith("input.")}
    asked = parse_model(orjson.dumps(options), Submission, strict=False)
    workflow = await ctx.service.workflows.get(ctx.caller, asked.workflow)
    values, _, _ = await read_inputs(ctx, workflow.graph.inputs)
    given = [(port, value) for port, value in zip(workflow.graph.inputs, values, strict=True) if value is not None]

    async def read() -> tuple[Submission, Workflow, list[Any]]:
        return asked, workflow, values

    inputs = (part for port, value in given for part in (port.name, on_port(port, partial(queued_input, port), value)))
    return chain([asked.model_dump_json()], inputs), read


async def submit(ctx: RequestContext) -> web.Response:
    """Submit a job. The answer means that it is on disk."""
    service, key = ctx.service, idempotency_key(ctx)
    content, read = await (_in_query if "workflow" in ctx.request.query else _in_body)(ctx)

    async def act(make_record: RecordFactory | None) -> bytes:
        asked, workflow, values = await read()
        ports = workflow.graph.inputs
        if asked.webhook is not None:
            service.outbound.check(asked.webhook)
        job_id = str(uuid.uuid4())
        answer = orjson.dumps({"id": job_id, "state": JobState.QUEUED})
        inputs = {port.name: value for port, value in zip(ports, values, strict=True)}
        options = JobOptions(retries=asked.retries, retry_delay=asked.retry_delay, webhook=asked.webhook)
        await service.jobs.submit(
            ctx.caller.id,
            workflow,
            inputs,
            options,
            job_id=job_id,
            label=asked.label,
            idempotency=make_record and make_record(answer),
        )
        return answer

    keyed = key and Keyed(ctx.caller.id, None, (ctx.caller.id, "job", key), content)
    answer = await (service.idempotency.once(keyed, act) if keyed else act(None))
    response = json_response(answer, 202)
    response.headers[hdrs.LOCATION] = f"{ctx.auth.base_path}{JOBS}/{orjson.loads(answer)['id']}"
    return response


async def show(ctx: RequestContext) -> web.Response:
    """Get a job's state, and its outputs once it has succeeded. `wait` waits that many seconds for its end."""
    seconds, job = query_number(ctx, "wait", _LONGEST_WAIT), await _job_of(ctx)
    if seconds:
        with ctx.service.waits.open(ctx.caller.id):
            job = await ctx.service.jobs.wait(job, seconds)
    return await _answer(ctx, job)


async def show_inputs(ctx: RequestContext) -> web.StreamResponse:
    """Get the inputs that a job was submitted with."""
    job = await _job_of(ctx)
    ports, inputs = await ctx.service.jobs.inputs(job)
    if wants_parts(ctx.request):
        return parts_response(await offload(job.inputs_size, partial(_as_parts, ports, inputs)))

    def written() -> bytes:
        shown = {port.name: as_json(port, inputs[port.name]) for port in ports if port.name in inputs}
        return orjson.dumps({"inputs": shown, "ports": list(map(describe_port, ports))})

    return json_response(await offload(job.inputs_size, written))


async def show_outputs(ctx: RequestContext) -> web.StreamResponse:
    """Get a job's outputs as a multipart body, in which files and tensors are as they are."""
    job = await _job_of(ctx)
    outputs, ports = await ctx.service.jobs.outputs(job), await ctx.service.jobs.ports(job)
    return parts_response(await offload(job.outputs_size, partial(_as_parts, ports, outputs)))


def _as_parts(ports: Sequence[Port], values: Mapping[str, Any]) -> bytes | File:
    given = [(port, values[port.name]) for port in ports if port.name in values]
    messages = ((port, message) for port, value in given for message in (value if port.stream else [value]))
    return join(part for port, message in messages for part in rendered(to_parts, port, message))


async def show_output(ctx: RequestContext) -> web.StreamResponse:
    """Get one output of a job as a bare value."""
    job = await _job_of(ctx)
    port = port_named(await ctx.service.jobs.ports(job), ctx.path["port"], "output")
    if port.stream:
        raise Conflict(f"Output {quote(port.name)} is a stream. Get all its items from {JOBS}/{job.id}/outputs.")
    encoding = accepted_encoding(ctx.request, port, Encoding.RAW if has_raw_form(port) else Encoding.JSON)
    if (value := (await ctx.service.jobs.outputs(job)).get(port.name)) is None:
        return web.Response(status=204, headers={"AIFU-Reason": "done"})
    write = partial(rendered, partial(bare_body, encoding=encoding), port, value)
    return value_response(port, await offload(job.outputs_size, write), encoding)


async def retry(ctx: RequestContext) -> web.Response:
    """Queue a failed or cancelled job again."""
    return json_response(await _summary(ctx, await ctx.service.jobs.retry(await _job_of(ctx))), 202)


async def cancel(ctx: RequestContext) -> web.Response:
    """Cancel a job. One that has ended stays as it is."""
    return json_response(await _summary(ctx, await ctx.service.jobs.cancel(await _job_of(ctx))))


async def delete(ctx: RequestContext) -> web.Response:
    """Delete a job and its results, cancelling it first."""
    await ctx.service.jobs.delete(await _job_of(ctx))
    return json_response({})


async def page(ctx: RequestContext) -> web.Response:
    """List this account's jobs, the newest first. `state`, `label` and `workflow` filter them."""
    query = ctx.request.query
    word = query.get("state", "").lower()
    if word and word not in list(JobState):
        raise Malformed(f"There is no state {quote(word)}. {suggest(word, (state.value for state in JobState))}")
    if workflow := query.get("workflow") or None:
        with suppress(NotFound, Refused):  # jobs can outlive their workflow
            workflow = (await ctx.service.workflows.get(ctx.caller, workflow)).name
    most, before = page_size(ctx), query_number(ctx, "cursor") or math.inf
    wanted = JobFilter(JobState(word) if word else None, query.get("label") or None, workflow, before)
    jobs = await ctx.service.jobs.page(ctx.caller.id, most + 1, wanted)
    following = repr(jobs[most - 1].created) if len(jobs) > most else None
    return json_response({"jobs": [await _summary(ctx, job) for job in jobs[:most]], "next": following})


async def webhook_secret(ctx: RequestContext) -> web.Response:
    """Get the secret that signs this account's webhooks."""
    return json_response({"secret": await ctx.service.jobs.webhooks.secret(ctx.caller.id)})


async def rotate_webhook_secret(ctx: RequestContext) -> web.Response:
    """Replace the secret that signs this account's webhooks. For a day, the old one signs them too."""
    return json_response({"secret": await ctx.service.jobs.webhooks.rotate(ctx.caller.id)})


ROUTES = [
    Route("POST", JOBS, DATA, submit),
    Route("GET", JOBS, DATA, page),
    Route("GET", JOBS + "/{job}", DATA, show),
    Route("GET", JOBS + "/{job}/inputs", DATA, show_inputs),
    Route("GET", JOBS + "/{job}/outputs", DATA, show_outputs),
    Route("GET", JOBS + "/{job}/outputs/{port}", DATA, show_output),
    Route("POST", JOBS + "/{job}/retry", DATA, retry),
    Route("POST", JOBS + "/{job}/cancel", DATA, cancel),
    Route("DELETE", JOBS + "/{job}", DATA, delete),
    Route("GET", "/aifu/v1/webhook-secret", DATA, webhook_secret),
    Route("POST", "/aifu/v1/webhook-secret/rotate", DATA, rotate_webhook_secret, "rotate"),
]
