"""Serves embeddings. Each string is an exchange of its own, and they run together so that a module can batch them."""

import asyncio
import base64
import struct
from functools import partial
from typing import Any

import orjson
from aiohttp import web

from aifu_server.concurrency.offload import offload
from aifu_server.gateways._fields import (
    Inputs,
    is_vector,
    messages_of,
    optional,
    per_workflow,
    read_object,
    read_text,
    wrong_field,
)
from aifu_server.gateways.openai.models import main_input, model_of, unfit
from aifu_server.gateways.openai.replies import read_usage
from aifu_server.model.errors import Malformed, ModuleFailed
from aifu_server.model.graph import Port
from aifu_server.model.names import fold, quote
from aifu_server.service.runs import Run
from aifu_server.service.workflows.version import Workflow
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import RequestContext

_MOST_TEXTS = 2048
_AT_ONCE = 128
"""So many exchanges fill a module's batches, and leave the account room to wait for others."""
_RUN_BYTES = 4096
"""Estimates the memory of a run that waits."""


async def embed(ctx: RequestContext) -> web.Response:
    fields, size = await read_object(ctx)
    workflow = await model_of(ctx, fields)
    vector, usage = _outputs(workflow)
    if (form := fields.get("encoding_format", "float")) not in ("float", "base64"):
        raise wrong_field("encoding_format", 'must be "float" or "base64".')
    inputs = Inputs(workflow)
    dimensions = None if inputs.takes("dimensions") else optional(fields, "dimensions", int)
    exchanges = await offload(size, partial(_exchanges, workflow, inputs, fields))

    def render(port: Port, value: Any) -> Any:
        if port is vector:
            return _vector(port, value, form == "base64")
        return read_usage(port, value)["prompt_tokens"] if port is usage else 0

    data: list[Any] = [None] * len(exchanges)
    waiting, tokens = iter(enumerate(exchanges)), 0

    async def run_each(counted: bool) -> None:
        nonlocal tokens
        for index, values in waiting:
            outputs = await ctx.service.runs.call(Run(ctx.caller.id, workflow, values, render, counted=counted))
            if vector.name not in outputs:
                raise ModuleFailed(f"The workflow gave nothing on {quote(vector.name)} for input {index}.")
            length, embedding = outputs[vector.name]
            if dimensions not in (None, length):
                raise wrong_field("dimensions", f"must be {length}, the length of this workflow's vectors.")
            data[index] = {"object": "embedding", "index": index, "embedding": embedding}
            tokens += sum(messages_of(usage, outputs)[-1:])

    if len(exchanges) == 1:
        await run_each(counted=True)
    else:
        await ctx.memory.grow(min(len(exchanges), _AT_ONCE) * _RUN_BYTES)
        try:
            async with asyncio.TaskGroup() as group:
                for number in range(min(len(exchanges), _AT_ONCE)):
                    group.create_task(run_each(counted=not number))
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None
    counts = {"prompt_tokens": tokens, "total_tokens": tokens}
    return json_response({"object": "list", "model": workflow.name, "data": data, "usage": counts})


@per_workflow
def _outputs(workflow: Workflow) -> tuple[Port, Port | None]:
    ports = workflow.graph.outputs
    usage = next((port for port in ports if fold(port.name) == "usage"), None)
    fitting = [port for port in ports if is_vector(port) or (len(ports) == 1 and port.type.is_json)]
    fitting.sort(key=lambda port: "int" in port.type.text)
    if not (fitting := [port for port in fitting if not port.stream and port is not usage]):
        raise unfit(workflow, "no output that gives a list of floats")
    return fitting[0], usage


def _exchanges(workflow: Workflow, inputs: Inputs, fields: dict[str, Any]) -> list[list[Any]]:
    given = fields.pop("input", None)
    texts = [given] if isinstance(given, str) else given
    if not isinstance(texts, list) or not 0 < len(texts) <= _MOST_TEXTS or not all(type(each) is str for each in texts):
        if isinstance(texts, list) and texts and isinstance(texts[0], int | list):
            advice = "Send text. In LangChain, set check_embedding_ctx_length=False."
            raise wrong_field("input", f"has token ids, which belong to another model's tokenizer. {advice}")
        raise wrong_field("input", f"must be a string, or a list of 1 to {_MOST_TEXTS} strings.")
    inputs.fill(fields)
    index, values = main_input(workflow, inputs, "input"), inputs.values
    return [[*values[:index], inputs.read(index, "input", text, read_text), *values[index + 1 :]] for text in texts]


def _vector(port: Port, value: Any, packed: bool) -> tuple[int, Any]:
    """Returns the vector's length, and the vector as it is sent. It is written at once, a little for each exchange."""
    numbers = port.type.to_json(value)
    if not isinstance(numbers, list) or not set(map(type, numbers)) <= {float, int}:
        raise Malformed("An embedding is one flat list of numbers.")
    if not packed:
        return len(numbers), orjson.Fragment(orjson.dumps(numbers))
    try:
        return len(numbers), base64.b64encode(struct.pack(f"<{len(numbers)}f", *numbers)).decode()
    except OverflowError:
        raise Malformed('It has a number that is too large for float32. Ask for the format "float".') from None
