"""Answers each method of both eras. No session is kept."""

import secrets
from functools import partial
from typing import Any

import orjson
from aiohttp import web

from aifu_server.concurrency.offload import in_thread, offload
from aifu_server.gateways.mcp import messages
from aifu_server.gateways.mcp.calls import SESSION_HEADER, call_tool, cancel
from aifu_server.gateways.mcp.errors import REQUEST
from aifu_server.gateways.mcp.messages import HANDSHAKE, INVALID_PARAMS, MODERN, NO_METHOD, Request
from aifu_server.gateways.mcp.tools import describe
from aifu_server.model.errors import Malformed, NotFound
from aifu_server.model.names import quote
from aifu_server.web.http.bodies import read_body
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import RequestContext

_CAPABILITIES: dict[str, Any] = {"capabilities": {"tools": {}}}
_UNCACHED = {"ttlMs": 0, "cacheScope": "private"}


async def answer(ctx: RequestContext) -> web.StreamResponse:
    body, headers = await read_body(ctx), ctx.request.headers
    message = await offload(len(body), partial(messages.read_message, body))
    method, params, request = message.get("method"), message.get("params"), None
    if messages.is_id(message.get("id")):
        request = ctx.request[REQUEST] = Request(message["id"], messages.is_modern(params, headers))
    messages.check_envelope(message)
    if request is None or method is None:
        if method == "notifications/cancelled" and isinstance(params, dict):
            cancel(ctx, params.get("requestId"))
        return web.Response(status=202)
    if request.modern:
        messages.check_modern(method, params, headers)
    if not isinstance(params := {} if params is None else params, dict):
        raise Malformed("`params` must be an object.", code=INVALID_PARAMS)
    match method, request.modern:
        case "tools/call", _:
            return await call_tool(ctx, request, params, len(body))
        case "tools/list", _:
            return await _list_tools(ctx, request)
        case "server/discover", True:
            return json_response(request.answer({"supportedVersions": [MODERN], **_CAPABILITIES, **_UNCACHED}))
        case "initialize", False:
            return _initialize(request, params.get("protocolVersion"))
        case "ping", False:
            return json_response(request.answer({}))
    raise NotFound(f"There is no method {quote(method)}. This server has only tools.", code=NO_METHOD)


def _initialize(request: Request, asked: Any) -> web.Response:
    agreed = {"protocolVersion": asked if asked in HANDSHAKE else HANDSHAKE[0]}
    response = json_response(request.answer(agreed | _CAPABILITIES | {"serverInfo": messages.server_info()}))
    # It is never stored. It tells apart the ids of two clients of one account, should one of them cancel a call.
    response.headers[SESSION_HEADER] = secrets.token_hex(16)
    return response


async def _list_tools(ctx: RequestContext, request: Request) -> web.Response:
    workflows = (await ctx.service.workflows.search(ctx.caller, "")).workflows

    def body() -> bytes:
        tools = [describe(workflow.graph) for workflow in sorted(workflows, key=lambda each: each.name)]
        return orjson.dumps(request.answer({"tools": tools, **(_UNCACHED if request.modern else {})}))

    return json_response(await in_thread(body))
