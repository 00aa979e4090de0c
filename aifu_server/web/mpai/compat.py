"""Supports the ways in which MPAI's reference clients depart from the standard."""

from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import orjson
from aiohttp import web

from aifu_server.concurrency.offload import offload
from aifu_server.model.datatypes import read_json
from aifu_server.model.datatypes.layouts import Boolean, Number
from aifu_server.model.errors import Malformed, NotFound
from aifu_server.model.graph import Port
from aifu_server.model.linking import find_typed_port
from aifu_server.model.names import aim_type, quote
from aifu_server.model.ports import on_port, port_index
from aifu_server.security.caller import CONTROL
from aifu_server.service.instances import Mode
from aifu_server.service.workflows.version import Workflow
from aifu_server.web.http.bodies import query_number
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import SIGNED_IN, RequestContext, Route

_CLIENT = "MPAI-Client"
_LONGEST_CLIENT = 64


def with_aliases(routes: Iterable[Route]) -> list[Route]:
    """Returns the routes, plus aliases that take `MODULE` for `AIW`, and `TYPE/NUMBER` for a port's name."""
    routes = list(routes)
    routes += [replace(each, pattern=each.pattern + "/{number}") for each in routes if each.pattern.endswith("{pid}")]
    return routes + [
        replace(each, pattern=each.pattern.replace("/AIW/", "/MODULE/")) for each in routes if "/AIW/" in each.pattern
    ]


def started(workflow: str | None, module: str | None) -> str:
    """Returns the workflow's name from a Start request, which may give it as `workflow` or as `module`."""
    name = module if workflow is None else workflow
    if name is None:
        raise Malformed('Start needs the name of a workflow: {"workflow": NAME}.')
    return name


async def named_workflow(ctx: RequestContext, name: str, revision: int | None = None) -> Workflow:
    """Finds a workflow by its name, or by an instance id such as `1MMC-TST-V2.5-I01`."""
    try:
        return await ctx.service.workflows.get(ctx.caller, name, revision)
    except NotFound:
        if aim_type(name) == name:
            raise
        return await ctx.service.workflows.get(ctx.caller, aim_type(name), revision)


def default_mode(module: str | None, workflow: Workflow) -> Mode:
    if module is None:
        return "continuous" if workflow.continuous_by_default else "stream"
    return "continuous" if workflow.graph.continuous else "turn"


def heard_client(ctx: RequestContext) -> str | None:
    """Returns the name that the client gives itself, if it gives a usable one, and counts that client as active."""
    client = ctx.request.headers.get(_CLIENT)
    if not client or len(client) > _LONGEST_CLIENT or not client.isprintable():
        return None
    ctx.service.controllers.hear(ctx.caller.id, client)
    return client


async def _nothing_hosted(ctx: RequestContext) -> web.Response:
    heard_client(ctx)
    return json_response(b"[]")


async def _status(ctx: RequestContext) -> web.Response:
    heard_client(ctx)
    return json_response({"activeClients": ctx.service.controllers.active_clients(ctx.caller.id)})


async def _leave(ctx: RequestContext) -> web.Response:
    client = heard_client(ctx)
    deleted = await ctx.service.controllers.leave(ctx.caller.id, client) if client else []
    ctx.audit = {"controllers": deleted}
    return json_response({"controllers": deleted})


def addressed_port(ctx: RequestContext, ports: Sequence[Port], direction: str) -> int:
    """Returns the index of the port that the path gives by name, or as `TYPE`, `TYPE:NUMBER` or `TYPE/NUMBER`."""
    word = ctx.path["pid"] + (f":{ctx.path['number']}" if "number" in ctx.path else "")
    try:
        return port_index(ports, word, direction)
    except NotFound:
        kind, colon, number = word.partition(":")
        numbered = number.isascii() and number.isdigit() and len(number) < 9
        found = find_typed_port(ports, kind, int(number) if colon else 1) if numbered or not colon else None
        if found is None:
            raise
        return found


def header_check(ctx: RequestContext, port: Port) -> Callable[[bytes], Awaitable[None]] | None:
    """Returns what refuses a message of another type than a `TYPE/NUMBER` path asks for. Other paths take any."""
    if "number" not in ctx.path or not port.type.is_json or ctx.path["pid"] == "json":
        return None

    async def check(data: bytes) -> None:
        value = await offload(len(data), partial(port.type.decode, data))
        header = value.get("Header") if isinstance(value, dict) else None
        if isinstance(header, str) and header and header.upper() != ctx.path["pid"].upper():
            raise NotFound(f"The message on output {quote(port.name)} is {quote(header)}. Ask for it by that type.")

    return check


def timeout_seconds(ctx: RequestContext, most: float) -> float | None:
    milliseconds = query_number(ctx, "timeout", most * 1000)
    return None if milliseconds is None else milliseconds / 1000


def is_module_route(ctx: RequestContext) -> bool:
    """Returns True on a `MODULE` route, whose bodies are strict bytes with scalars as text, whatever the headers."""
    path = ctx.request.raw_path
    return "/MODULE/" in path and path.split("/", 5)[4] == "MODULE"


def from_text(port: Port, data: bytes) -> Any:
    if not isinstance(port.type.layout, Boolean | Number):
        return on_port(port, port.type.decode, data)
    return on_port(port, lambda text: port.type.from_json(read_json(text.lower())), data)  # .NET writes `True`


def to_text(port: Port, data: bytes) -> bytes:
    if not isinstance(port.type.layout, Boolean | Number):
        return data
    return orjson.dumps(port.type.to_json(port.type.decode(data)))


ROUTES = [
    Route("GET", "/MPAI/{prefix}/Apps", SIGNED_IN, _nothing_hosted),
    Route("GET", "/MPAI/{prefix}/Categories", SIGNED_IN, _nothing_hosted),
    Route("GET", "/MPAI/{prefix}/Status", CONTROL, _status),
    Route("POST", "/MPAI/{prefix}/Leave", CONTROL, _leave, "leave"),
]
