"""Serves the workflows that an account can use: search, descriptions, pictures, and an upload's revisions."""

import re
from functools import partial
from typing import Any

import orjson
from aiohttp import web

from aifu_server.concurrency.offload import in_thread
from aifu_server.model.descriptions import export
from aifu_server.model.drawing import svg
from aifu_server.model.errors import NotFound
from aifu_server.model.graph import Port
from aifu_server.model.lifecycle import Action, timestamp
from aifu_server.model.names import quote
from aifu_server.security.caller import PUBLISH
from aifu_server.service.idempotency import Keyed
from aifu_server.service.workflows.version import Workflow
from aifu_server.web.http.bodies import idempotency_key, query_flag
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import SIGNED_IN, RequestContext, Route
from aifu_server.web.mpai.lookup import INSTANCE, running_of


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
    } | ({"revision": workflow.revision} if workflow.uploaded else {})


async def search(ctx: RequestContext) -> web.Response:
    """List or search the workflows that this account can use."""
    found = await ctx.service.workflows.search(ctx.caller, ctx.request.query.get("q", ""))
    broken = [{"name": each.name, "faults": each.faults} for each in found.broken]
    return json_response(
        await in_thread(lambda: orjson.dumps({"workflows": list(map(_summary, found.workflows)), "broken": broken}))
    )


async def description(ctx: RequestContext) -> web.Response:
    """Get a workflow's description, as standard JSON."""
    workflow = await ctx.service.workflows.get(ctx.caller, ctx.path["workflow"])
    if query_flag(ctx, "strict"):
        return json_response(await in_thread(export, workflow.graph, strict=True))
    return json_response(workflow.document)


async def picture(ctx: RequestContext) -> web.Response:
    """Get a picture of a workflow."""
    workflow = await ctx.service.workflows.get(ctx.caller, ctx.path["workflow"])
    headers = {"Content-Security-Policy": "default-src 'none'"}
    drawn = await in_thread(svg, workflow.graph)
    return web.Response(text=drawn, content_type="image/svg+xml", headers=headers)


async def remove(ctx: RequestContext) -> web.Response:
    """Remove an upload. Its running instances go on."""
    ctx.audit = {"workflow": ctx.path["workflow"]}
    return json_response({"warnings": await ctx.service.workflows.remove(ctx.caller, ctx.path["workflow"])})


async def revisions(ctx: RequestContext) -> web.Response:
    """List the revisions of an upload that are kept."""
    found = await ctx.service.workflows.revisions(ctx.caller, ctx.path["workflow"])
    return json_response(
        {"revisions": [{"revision": each.number, "created": timestamp(each.created)} for each in found]}
    )


async def restore(ctx: RequestContext) -> web.Response:
    """Upload an earlier revision again, as the next one."""
    name, word = ctx.path["workflow"], ctx.path["revision"]
    ctx.audit = {"workflow": name, "restored": word}
    if not re.fullmatch("[0-9]{1,18}", word):
        raise NotFound(f"There is no revision {quote(word)}. Revisions are numbered from 1.")
    account, key = ctx.caller.id, idempotency_key(ctx)
    act = partial(ctx.service.workflows.restore, ctx.caller, name, int(word))
    keyed = key and Keyed(account, account, (account, "restore", key), [name, word])
    answer = await (ctx.service.idempotency.once(keyed, act) if keyed else act(None))
    ctx.audit |= {"restored": int(word), "revision": orjson.loads(answer)["revision"]}
    return json_response(answer)


async def instance_description(ctx: RequestContext) -> web.Response:
    """Get the description that an instance runs."""
    return json_response(await (await running_of(ctx, Action.OUTPUT)).description(query_flag(ctx, "strict")))


async def instance_ports(ctx: RequestContext) -> web.Response:
    """Get the ports that an instance has, whatever has been uploaded since it started."""
    running = await running_of(ctx, Action.OUTPUT)
    outputs = [describe_port(port) for port in running.kept_outputs if port]
    return json_response({"inputs": list(map(describe_port, running.inputs)), "outputs": outputs})


# The SDK reads a description before it runs a workflow, so that must not need the primary either.
DESCRIPTION = Route("GET", "/aifu/v1/workflows/{workflow}", SIGNED_IN, description, stateless=True)
ROUTES = [
    Route("GET", "/aifu/v1/workflows", SIGNED_IN, search, stateless=True),
    DESCRIPTION,
    Route("GET", "/aifu/v1/workflows/{workflow}/graph", SIGNED_IN, picture),
    Route("DELETE", "/aifu/v1/workflows/{workflow}", PUBLISH, remove, "remove"),
    Route("GET", "/aifu/v1/workflows/{workflow}/revisions", SIGNED_IN, revisions),
    Route("POST", "/aifu/v1/workflows/{workflow}/revisions/{revision}/restore", PUBLISH, restore, "restore"),
    Route("GET", INSTANCE + "/Description", SIGNED_IN, instance_description),
    Route("GET", INSTANCE + "/Ports", SIGNED_IN, instance_ports),
]
