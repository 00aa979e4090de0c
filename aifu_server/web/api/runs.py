"""Serves whole exchanges in one request: queued, on an instance, or with no instance at all."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import orjson
from aiohttp import hdrs, web

from aifu_server.concurrency.offload import offload
from aifu_server.model.codec import Encoding, as_json, has_raw_form, read_value, write_value
from aifu_server.model.datatypes import read_json
from aifu_server.model.errors import AifuError, Malformed
from aifu_server.model.graph import Port
from aifu_server.model.lifecycle import Action
from aifu_server.model.ports import inputs_from_json, main_input, place_input, require_inputs
from aifu_server.model.sinks import Collector, Render
from aifu_server.security.caller import DATA
from aifu_server.service.running import RunningInstance
from aifu_server.service.runs import Run
from aifu_server.web.http.bodies import idempotency_key, read_body
from aifu_server.web.http.events import event, prefers_events, write_events
from aifu_server.web.http.multipart import parts_of
from aifu_server.web.http.negotiation import accepted_encoding, encoding_of, off_loop_if_heavy, value_response
from aifu_server.web.http.problems import problem
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import RequestContext, Route
from aifu_server.web.mpai.lookup import INSTANCE, running_of

SESSION_HEADER = "AIFU-Session"


def given_inputs(envelope: Any) -> dict[str, Any]:
    inputs = envelope.get("inputs") if isinstance(envelope, dict) else None
    if not isinstance(inputs, dict):
        raise Malformed('JSON must have the form {"inputs": {PORT: VALUE}}. Send a bare value as text/plain or bytes.')
    return inputs


async def _read_inputs(ctx: RequestContext, ports: Sequence[Port]) -> tuple[list[Any], Encoding | None, int]:
    """Returns one plain value for each port, the body's encoding if it was a bare value, and the body's size."""
    content_type = ctx.request.headers.get(hdrs.CONTENT_TYPE, "")
    body = await read_body(ctx)
    size = len(body)
    if content_type[:10].lower() == "multipart/":
        return await offload(size, partial(_from_parts, ports, body, content_type)), None, size
    encoding, charset = encoding_of(content_type)
    if encoding is Encoding.JSON:
        return await offload(size, partial(_from_envelope, ports, body)), None, size
    values: list[Any] = [None] * len(ports)
    if ports or body:
        index = main_input(ports)
        values[index] = await off_loop_if_heavy(read_value, ports[index], body, encoding, charset)
    return values, encoding, size


def _from_envelope(ports: Sequence[Port], body: bytes) -> list[Any]:
    return require_inputs(ports, inputs_from_json(ports, given_inputs(read_json(body))))


def _from_parts(ports: Sequence[Port], body: bytes, content_type: str) -> list[Any]:
    """Reads each part as raw if its port has a raw form, and else as JSON, unless its content type says otherwise."""
    values: list[Any] = [None] * len(ports)
    for part in parts_of(body, content_type):
        index = place_input(ports, values, part.name)
        port = ports[index]
        encoding, charset = encoding_of(part.content_type)
        if encoding is not Encoding.STRICT and (part.is_file or encoding is Encoding.RAW):
            encoding = Encoding.RAW if port.type.raw else Encoding.JSON
        values[index] = read_value(port, part.data, encoding, charset)
    return require_inputs(ports, values)


class _Answer:
    """Writes the outputs in an envelope, or the only output on its own if the input came that way."""

    def __init__(self, ctx: RequestContext, ports: Sequence[Port | None], sent: Encoding | None) -> None:
        self.render: Render = as_json
        self._only: Port | None = None
        self._encoding = Encoding.JSON
        if sent is not None and len(kept := [port for port in ports if port is not None]) == 1:
            self._only = only = kept[0]
            if not only.stream:
                default = sent if has_raw_form(only) or sent is Encoding.STRICT else Encoding.JSON
                self._encoding = accepted_encoding(ctx.request, only, default)
                self.render = partial(write_value, encoding=self._encoding)

    @property
    def form(self) -> str:
        return f"{self._only is None} {self._encoding.value}"

    def body(self, outputs: dict[str, Any]) -> bytes | None:
        if self._only is None:
            return orjson.dumps({"outputs": outputs})
        if self._only.stream:
            return orjson.dumps(outputs.get(self._only.name, []))
        return outputs.get(self._only.name)

    def response(self, body: bytes | None) -> web.Response:
        if body is None:
            return web.Response(status=204, headers={"AIFU-Reason": "done"})
        return json_response(body) if self._only is None else value_response(self._only, body, self._encoding)


def _output_event(port: Port, value: Any) -> bytes:
    return event({"port": port.name, "value": as_json(port, value)})


def _last_event(ctx: RequestContext, error: AifuError | None) -> bytes:
    return event({}, "done") if error is None else event(problem(error, ctx.caller), "failure")


async def run(ctx: RequestContext) -> web.StreamResponse:
    """Run one exchange of a workflow, with no controller or instance."""
    service, headers = ctx.service, ctx.request.headers
    workflow = await service.workflows.get(ctx.caller, ctx.path["workflow"])
    values, sent, size = await _read_inputs(ctx, workflow.graph.inputs)
    if (session := headers.get(SESSION_HEADER)) is not None:
        async with service.sessions.use(ctx.caller.id, workflow, session) as instance:
            return await _exchange(ctx, instance, values, sent, size)
    if prefers_events(headers.get(hdrs.ACCEPT, "")):
        async with service.runs.stream(Run(ctx.caller.id, workflow, values, _output_event)) as stream:
            return await write_events(ctx, stream, partial(_last_event, ctx))
    answer = _Answer(ctx, workflow.graph.outputs, sent)
    outputs = await service.runs.call(Run(ctx.caller.id, workflow, values, answer.render))
    return answer.response(answer.body(outputs))


async def exchange(ctx: RequestContext) -> web.StreamResponse:
    """Run one exchange on an instance, past its queues."""
    instance = await running_of(ctx, Action.INPUT)
    return await _exchange(ctx, instance, *await _read_inputs(ctx, instance.inputs))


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
            return await write_events(ctx, stream, partial(_last_event, ctx))
    answer = _Answer(ctx, instance.kept_outputs, sent)
    collector = Collector(instance.kept_outputs, answer.render, most_bytes)
    if key is None:
        await instance.exchange(values, collector)
        return answer.response(answer.body(collector.outputs))

    def stored_answer() -> bytes:
        body = answer.body(collector.outputs)
        return b"" if body is None else b"+" + body

    stored = await instance.exchange_once(values, size, collector, key, answer.form, stored_answer)
    return answer.response(stored[1:] if stored else None)


async def queue_exchange(ctx: RequestContext) -> web.Response:
    """Queue all the inputs of one exchange together."""
    instance = await running_of(ctx, Action.INPUT)
    values, _, size = await _read_inputs(ctx, instance.inputs)
    return json_response(await instance.queue_exchange(values, size, idempotency_key(ctx)))


ROUTES = [
    Route("POST", "/aifu/v1/run/{workflow}", DATA, run),
    Route("POST", INSTANCE + "/Exchange", DATA, exchange),
    Route("POST", INSTANCE + "/Input", DATA, queue_exchange),
]
