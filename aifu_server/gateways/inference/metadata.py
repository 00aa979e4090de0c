"""Tells whether the server is well, and describes it and its models."""

from importlib.metadata import version
from typing import Any

from aiohttp import web

from aifu_server.gateways.inference.ports import Form
from aifu_server.model.errors import NotFound, Unavailable
from aifu_server.model.graph import Port
from aifu_server.model.names import quote
from aifu_server.service.workflows.version import Workflow
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import RequestContext
from aifu_server.web.operations.health import health

VERSION = "1"


async def model_of(ctx: RequestContext) -> Workflow:
    workflow = await ctx.service.workflows.get(ctx.caller, ctx.path["name"])
    if (asked := ctx.path.get("version", VERSION)) != VERSION:
        raise NotFound(f"There is no version {quote(asked)}. Each model has only the version {VERSION}.")
    return workflow


async def live(ctx: RequestContext) -> web.Response:
    return json_response({"live": True})


async def ready(ctx: RequestContext) -> web.Response:
    if (await health(ctx)).status != 200:
        raise Unavailable("The server cannot take work at present. /healthz tells an admin why.")
    return json_response({"ready": True})


async def server(ctx: RequestContext) -> web.Response:
    return json_response({"name": "aifu", "version": version("aifu"), "extensions": ["binary_tensor_data", "generate"]})


async def model(ctx: RequestContext) -> web.Response:
    graph = (await model_of(ctx)).graph
    inputs = [_described(port, stacked=False) for port in graph.inputs]
    outputs = [_described(port, port.stream) for port in graph.outputs]
    about = {"name": graph.name, "versions": [VERSION], "platform": "aifu"}
    return json_response(about | {"inputs": inputs, "outputs": outputs})


async def model_ready(ctx: RequestContext) -> web.Response:
    return json_response({"name": (await model_of(ctx)).name, "ready": True})


def _described(port: Port, stacked: bool) -> dict[str, Any]:
    form = Form(port)
    lengths = [None] * stacked + [*form.axes] + [None] * form.any_rank
    shape = [-1 if length is None else length for length in lengths]
    return {"name": port.name, "datatype": form.datatype or "FP32", "shape": shape or [1]}
