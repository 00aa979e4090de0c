"""Serves the workflows that an account can use: search, descriptions, pictures, and removal of an upload."""

import asyncio
from typing import Any

from aiohttp import web

from aifu_server.model.drawing import svg
from aifu_server.model.graph import Port
from aifu_server.security.caller import PUBLISH
from aifu_server.service.workflows.version import Workflow
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import SIGNED_IN, RequestContext, Route


def describe_port(port: Port) -> dict[str, Any]:
    described = {"name": port.name, "type": port.type.text, "optional": port.optional, "stream": port.stream}
    schema = port.type.json_schema() if port.schema is None else dict(port.schema)
    return described | {"media": port.media, "raw": port.type.raw, "schema": schema}


def _summary(workflow: Workflow) -> dict[str, Any]:
    graph = workflow.graph
    return {
        "name": graph.name,
        "description": graph.summary,
        "inputs": [describe_port(port) for port in graph.inputs],
        "outputs": [describe_port(port) for port in graph.outputs],
        "modules": [node.label for node in graph.nodes],
        "stateful": graph.stateful,
        "origin": "upload" if workflow.uploaded else "shared" if workflow.texts else "module",
    }


async def search(ctx: RequestContext) -> web.Response:
    """List or search the workflows that this account can use."""
    found = await ctx.service.workflows.search(ctx.caller, ctx.request.query.get("q", ""))
    return json_response({"workflows": await asyncio.to_thread(lambda: [_summary(each) for each in found])})


async def description(ctx: RequestContext) -> web.Response:
    """Get a workflow's description, as standard JSON."""
    return json_response((await ctx.service.workflows.get(ctx.caller, ctx.path["workflow"])).document)


async def picture(ctx: RequestContext) -> web.Response:
    """Get a picture of a workflow."""
    workflow = await ctx.service.workflows.get(ctx.caller, ctx.path["workflow"])
    headers = {"Content-Security-Policy": "default-src 'none'"}
    drawn = await asyncio.to_thread(svg, workflow.graph)
    return web.Response(text=drawn, content_type="image/svg+xml", headers=headers)


async def remove(ctx: RequestContext) -> web.Response:
    """Remove an upload. Its running instances go on."""
    ctx.audit = {"workflow": ctx.path["workflow"]}
    await ctx.service.workflows.remove(ctx.caller.id, ctx.path["workflow"])
    return json_response({})


DESCRIPTION = Route("GET", "/aifu/v1/workflows/{workflow}", SIGNED_IN, description)
ROUTES = [
    Route("GET", "/aifu/v1/workflows", SIGNED_IN, search),
    DESCRIPTION,
    Route("GET", "/aifu/v1/workflows/{workflow}/graph", SIGNED_IN, picture),
    Route("DELETE", "/aifu/v1/workflows/{workflow}", PUBLISH, remove, "remove"),
]
