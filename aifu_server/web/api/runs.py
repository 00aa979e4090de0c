"""Whole exchanges in one request: queued, on an instance, or with no instance at all."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any

import orjson
from aiohttp import hdrs, web

from aifu_server.concurrency.offload import offload
from aifu_server.engine.dataflow.driver import Collector, run_once
from aifu_server.model.codec import Encoding, as_json, read_value, write_value
from aifu_server.model.datatypes import read_json
from aifu_server.model.errors import Malformed
from aifu_server.model.graph import Port
from aifu_server.model.lifecycle import Action
from aifu_server.model.ports import complete, inputs_from_json, main_input, place_input
from aifu_server.security.caller import DATA
from aifu_server.service.idempotency import RecordFactory
from aifu_server.web.http.bodies import idempotency_key, read_body
from aifu_server.web.http.multipart import parts_of
from aifu_server.web.http.negotiation import accepted_encoding, encoding_of, off_loop_if_heavy, value_response
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import RequestContext, Route
from aifu_server.web.mpai.lookup import INSTANCE, running_of


def given_inputs(envelope: Any) -> dict[str, Any]:
    inputs = envelope.get("inputs") if isinstance(envelope, dict) else None
    if not isinstance(inputs, dict):
        raise Malformed('JSON must have the form {"inputs": {PORT: VALUE}}. Send a bare value as text/plain or bytes.')
    return inputs


async def _read_inputs(ctx: RequestContext, ports: Sequence[Port]) -> tuple[list[Any], Encoding | None, int]:
    """One plain value for each port; the body's form, if it was a bare value; and its size."""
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
    return complete(ports, inputs_from_json(ports, given_inputs(read_json(body))))


def _from_parts(ports: Sequence[Port], body: bytes, content_type: str) -> list[Any]:
    """A part is raw where its port has a raw form, and else JSON, unless its own content type says otherwise."""
    values: list[Any] = [None] * len(ports)
    for part in parts_of(body, content_type):
        index = place_input(ports, values, part.name)
        port = ports[index]
        encoding, charset = encoding_of(part.content_type)
        if encoding is not Encoding.STRICT and (part.is_file or encoding is Encoding.RAW):
            encoding = Encoding.RAW if port.type.raw else Encoding.JSON
        values[index] = read_value(port, part.data, encoding, charset)
    return complete(ports, values)


class _Answer(Collector):
    """The outputs in an envelope; or the only output on its own, if the input came that way."""

    def __init__(self, ctx: RequestContext, ports: Sequence[Port | None], sent: Encoding | None) -> None:
        self._only: Port | None = None
        self._encoding = Encoding.JSON
        render = as_json
        if sent is not None and len(kept := [port for port in ports if port is not None]) == 1:
            self._only = only = kept[0]
            if not only.stream:
                self._encoding = encoding = accepted_encoding(
                    ctx.request, only, sent if only.type.raw or sent is Encoding.STRICT else Encoding.JSON
                )
                render = partial(write_value, encoding=encoding)
        super().__init__(ports, render, ctx.service.settings.limits.queue_bytes)

    def body(self) -> bytes | None:
        if self._only is None:
            return orjson.dumps({"outputs": self.outputs})
        if self._only.stream:
            return orjson.dumps(self.outputs.get(self._only.name, []))
        return self.outputs.get(self._only.name)

    def response(self, body: bytes | None) -> web.Response:
        if body is None:
            return web.Response(status=204, headers={"AIFU-Reason": "done"})
        return json_response(body) if self._only is None else value_response(self._only, body, self._encoding)

    def record(self) -> bytes:
        """What a receipt keeps."""
        body = self.body()
        return b"" if body is None else b"+" + body

    @property
    def manner(self) -> str:
        return f"{self._only is None} {self._encoding.value}"


def _encoded(ports: Sequence[Port], values: Sequence[Any]) -> dict[str, bytes]:
    return {port.name: port.type.encode(value) for port, value in zip(ports, values, strict=True) if value is not None}


def _once(
    ctx: RequestContext,
    route: str,
    key: str,
    inputs: dict[str, bytes],
    act: Callable[[RecordFactory], Awaitable[bytes]],
) -> Awaitable[bytes]:
    content = (part for pair in inputs.items() for part in pair)
    return ctx.service.idempotency.once((ctx.path["wid"], route, key), content, act)


async def run(ctx: RequestContext) -> web.Response:
    """Run one exchange of a workflow, with no controller or instance."""
    service = ctx.service
    workflow = await service.workflows.get(ctx.caller, ctx.path["workflow"])
    values, sent, _ = await _read_inputs(ctx, workflow.graph.inputs)
    answer = _Answer(ctx, workflow.graph.outputs, sent)
    with service.waits.open(ctx.caller.id):
        await run_once(service.runtime, workflow.plan or service.modules.plan(workflow), values, answer)
    return answer.response(answer.body())


async def exchange(ctx: RequestContext) -> web.Response:
    """Run one exchange on an instance, past its queues."""
    instance = (await running_of(ctx, Action.INPUT)).instance
    values, sent, size = await _read_inputs(ctx, instance.inbox.ports)
    answer = _Answer(ctx, instance.setup.outputs, sent)
    if (key := idempotency_key(ctx)) is None:
        with ctx.service.waits.open(ctx.caller.id):
            await instance.exchange(values, answer)
        return answer.response(answer.body())

    async def act(make_record: RecordFactory) -> bytes:
        await instance.exchange(values, answer, lambda: make_record(answer.record()))
        return answer.record()

    inputs = await offload(size, partial(_encoded, instance.inbox.ports, values))
    with ctx.service.waits.open(ctx.caller.id):
        record = await _once(ctx, "Exchange", key, inputs | {"": answer.manner.encode()}, act)
    return answer.response(record[1:] if record else None)


async def queue_exchange(ctx: RequestContext) -> web.Response:
    """Queue all the inputs of one exchange together."""
    instance = (await running_of(ctx, Action.INPUT)).instance
    values, _, size = await _read_inputs(ctx, instance.inbox.ports)
    inputs = await offload(size, partial(_encoded, instance.inbox.ports, values))

    async def act(make_record: RecordFactory | None) -> bytes:
        answer = b'{"exchange":%d}'
        return answer % await instance.send_whole(inputs, make_record and (lambda number: make_record(answer % number)))

    key = idempotency_key(ctx)
    return json_response(await (_once(ctx, "Input", key, inputs, act) if key else act(None)))


ROUTES = [
    Route("POST", "/aifu/v1/run/{workflow}", DATA, run),
    Route("POST", INSTANCE + "/Exchange", DATA, exchange),
    Route("POST", INSTANCE + "/Input", DATA, queue_exchange),
]
