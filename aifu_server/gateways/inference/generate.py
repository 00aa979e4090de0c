"""Serves Triton's generate routes: text in, and text out whole or as events."""

from functools import partial
from typing import Any

from aiohttp import web

from aifu_server.concurrency.offload import offload
from aifu_server.gateways._fields import (
    Inputs,
    as_text,
    messages_of,
    optional,
    read_object,
    read_text,
    required,
    text_output,
)
from aifu_server.gateways.inference.metadata import VERSION, model_of
from aifu_server.model.errors import AifuError, Malformed
from aifu_server.model.graph import Port
from aifu_server.model.names import quote
from aifu_server.model.ports import require_inputs
from aifu_server.service.runs import Run
from aifu_server.web.http.events import event, write_events
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import RequestContext

_TEXT = "text_input"


async def generate(ctx: RequestContext) -> web.Response:
    run, text, head = await _prepare(ctx)
    outputs = await ctx.service.runs.call(run(lambda port, value: as_text(port, value) if port is text else ""))
    return json_response(head | {"text_output": "".join(messages_of(text, outputs))})


async def generate_stream(ctx: RequestContext) -> web.StreamResponse:
    run, text, head = await _prepare(ctx)

    def render(port: Port, value: Any) -> bytes:
        return event(head | {"text_output": as_text(port, value)}) if port is text else b""

    def end(error: AifuError | None) -> bytes:
        return b"" if error is None else event({"error": error.detail})

    async with ctx.service.runs.stream(run(render)) as stream:
        return await write_events(ctx, stream, end)


async def _prepare(ctx: RequestContext) -> tuple["partial[Run]", Port, dict[str, str]]:
    """Returns the run, which lacks only its `render`, the output that answers, and the fields of every answer."""
    workflow = await model_of(ctx)
    fields, size = await read_object(ctx)
    if (text := text_output(workflow.graph.outputs)) is None:
        raise Malformed(f"The workflow {quote(workflow.name)} has no output that gives text. Use the route `infer`.")
    head = {"model_name": workflow.name, "model_version": VERSION}
    if (identity := optional(fields, "id", str)) is not None:
        head["id"] = identity
    values = await offload(size, partial(_values, Inputs(workflow), fields))
    return partial(Run, ctx.caller.id, workflow, values), text, head


def _values(inputs: Inputs, fields: dict[str, Any]) -> list[Any]:
    said, named = required(fields, _TEXT, str), optional(fields, "parameters", dict, {}) | fields
    inputs.fill({name: value for name, value in named.items() if name not in (_TEXT, "parameters", "id")})
    index = inputs.find(_TEXT) if inputs.takes(_TEXT) else inputs.main(_TEXT)
    if index is not None:
        inputs.put(index, _TEXT, said, read_text)
    return require_inputs(inputs.ports, inputs.values)
