"""Serves whole exchanges in one request: queued, on an instance, or with no instance at all."""

import asyncio
from collections.abc import Awaitable, Sequence
from functools import partial
from typing import Any

import orjson
from aiohttp import hdrs, web

from aifu_server.model.codec import Encoding, as_json, has_raw_form
from aifu_server.model.datatypes.files import File
from aifu_server.model.datatypes.walk import Fault
from aifu_server.model.errors import AifuError, TooLarge
from aifu_server.model.forms import to_parts
from aifu_server.model.graph import Port
from aifu_server.model.lifecycle import Action
from aifu_server.model.sinks import Collector, Render
from aifu_server.security.caller import DATA
from aifu_server.service.running import RunningInstance
from aifu_server.service.runs import Run
from aifu_server.service.streams import OutputStream
from aifu_server.web.api.traces import asked_trace, traced
from aifu_server.web.http.bodies import idempotency_key
from aifu_server.web.http.events import event, prefers_events, write_events
from aifu_server.web.http.inputs import read_inputs
from aifu_server.web.http.negotiation import (
    accepted_encoding,
    bare_body,
    parts_body,
    parts_response,
    value_response,
    wants_parts,
)
from aifu_server.web.http.problems import problem
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import RequestContext, Route
from aifu_server.web.mpai.lookup import INSTANCE, running_of

SESSION_HEADER = "AIFU-Session"


class _Answer:
    """Writes the outputs in an envelope, in parts, or the only one on its own if the input came that way."""

    def __init__(self, ctx: RequestContext, ports: Sequence[Port | None], sent: Encoding | None) -> None:
        self.render: Render = as_json
        self.trace = asked_trace(ctx)
        self._only: Port | None = None
        self._encoding = Encoding.JSON
        self._parts = ports if wants_parts(ctx.request) and not self.trace else None
        if self._parts is not None:
            self.render = to_parts
        elif sent is not None and not self.trace and len(kept := [port for port in ports if port is not None]) == 1:
            self._only = only = kept[0]
            if not only.stream:
                default = sent if has_raw_form(only) or sent is Encoding.STRICT else Encoding.JSON
                self._encoding = accepted_encoding(ctx.request, only, default)
                self.render = partial(bare_body, encoding=self._encoding)

    @property
    def form(self) -> str:
        if self.trace:
            return "trace"
        return "parts" if self._parts is not None else f"{self._only is None} {self._encoding.value}"

    def body(self, outputs: dict[str, Any]) -> bytes | File | None:
        if self.trace:
            return orjson.dumps({"outputs": outputs, "trace": self.trace.shown()})
        if self._parts is not None:
            return parts_body(self._parts, outputs)
        if self._only is None:
            return orjson.dumps({"outputs": outputs})
        if self._only.stream:
            return orjson.dumps(outputs.get(self._only.name, []))
        return outputs.get(self._only.name)

    def response(self, body: bytes | File | None) -> web.StreamResponse:
        if body is None:
            return web.Response(status=204, headers={"AIFU-Reason": "done"})
        if self._parts is not None:
            return parts_response(body)
        return json_response(body) if self._only is None else value_response(self._only, body, self._encoding)


def _output_event(port: Port, value: Any) -> bytes:
    return event({"port": port.name, "value": as_json(port, value)})


def _write_events(ctx: RequestContext, stream: OutputStream) -> Awaitable[web.StreamResponse]:
    """Takes a stream whose exchange has not begun, as is so until the first `await` in its block."""
    stream.trace = trace = asked_trace(ctx)

    def last_event(error: AifuError | None) -> bytes:
        more = {"trace": trace.shown()} if trace else {}
        return event(more, "done") if error is None else event(problem(error, ctx.caller) | more, "failure")

    return traced(trace, write_events(ctx, stream, last_event))


async def run(ctx: RequestContext) -> web.StreamResponse:
    """Run one exchange of a workflow, with no controller or instance."""
    service, headers = ctx.service, ctx.request.headers
    workflow = await service.workflows.get(ctx.caller, ctx.path["workflow"])
    values, sent, size = await read_inputs(ctx, workflow.graph.inputs)
    if (session := headers.get(SESSION_HEADER)) is not None:
        async with service.sessions.use(ctx.caller.id, workflow, session) as instance:
            return await _exchange(ctx, instance, values, sent, size)
    if prefers_events(headers.get(hdrs.ACCEPT, "")):
        async with service.runs.stream(Run(ctx.caller.id, workflow, values, _output_event)) as stream:
            return await _write_events(ctx, stream)
    answer = _Answer(ctx, workflow.graph.outputs, sent)
    if ctx.crowded:
        await asyncio.sleep(0)
    outputs = await traced(
        answer.trace, service.runs.call(Run(ctx.caller.id, workflow, values, answer.render, trace=answer.trace))
    )
    if ctx.crowded:
        await asyncio.sleep(0)
    return answer.response(answer.body(outputs))


async def exchange(ctx: RequestContext) -> web.StreamResponse:
    """Run one exchange on an instance, past its queues."""
    instance = await running_of(ctx, Action.INPUT)
    return await _exchange(ctx, instance, *await read_inputs(ctx, instance.inputs))


async def _exchange(
    ctx: RequestContext, instance: RunningInstance, values: list[Any], sent: Encoding | None, size: int
) -> web.StreamResponse:
    key, most_bytes = idempotency_key(ctx), ctx.service.settings.limits.queue_bytes
    if prefers_events(ctx.request.headers.get(hdrs.ACCEPT, "")):
        async with (
            instance.stream_once(values, size, key, _output_event, most_bytes)
            if key
            else instance.stream(values, _output_event)
        ) as stream:
            return await _write_events(ctx, stream)
    answer = _Answer(ctx, instance.kept_outputs, sent)
    collector = Collector(instance.kept_outputs, answer.render, most_bytes)
    collector.trace = answer.trace
    if key is None:
        await traced(answer.trace, instance.exchange(values, collector))
        return answer.response(answer.body(collector.outputs))

    def stored_answer() -> bytes:
        body = answer.body(collector.outputs)
        try:
            return b"" if body is None else b"+" + (body.whole() if isinstance(body, File) else body)
        except Fault:
            raise TooLarge("An answer that is kept for an Idempotency-Key must fit [limits] message_bytes.") from None

    stored = await traced(
        answer.trace, instance.exchange_once(values, size, collector, key, answer.form, stored_answer)
    )
    return answer.response(stored[1:] if stored else None)


async def queue_exchange(ctx: RequestContext) -> web.Response:
    """Queue all the inputs of one exchange together."""
    instance = await running_of(ctx, Action.INPUT)
    values, _, size = await read_inputs(ctx, instance.inputs)
    return json_response(await instance.queue_exchange(values, size, idempotency_key(ctx)))


ROUTES = [
    Route("POST", "/aifu/v1/run/{workflow}", DATA, run, stateless=True),
    Route("POST", INSTANCE + "/Exchange", DATA, exchange),
    Route("POST", INSTANCE + "/Input", DATA, queue_exchange),
]
