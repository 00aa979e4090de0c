"""Writes errors as JSON-RPC's, with the status that the request's era expects."""

from typing import Any

from aiohttp import web

from aifu_server.gateways._refusals import refusal
from aifu_server.gateways.mcp.messages import INTERNAL_ERROR, INVALID_PARAMS, INVALID_REQUEST, NO_METHOD, Request
from aifu_server.gateways.mcp.oidc import bearer_parameters
from aifu_server.model.errors import AifuError
from aifu_server.web.http.problems import status_of
from aifu_server.web.http.routing import RequestContext

REQUEST = web.RequestKey("mcp", Request)
"""Holds the request from the moment that its id has been read."""


def error_message(request: Request | None, error: AifuError) -> dict[str, Any]:
    code = error.extra.get("code", INTERNAL_ERROR if status_of(error) >= 500 else INVALID_REQUEST)
    data = {"data": error.extra["data"]} if "data" in error.extra else {}
    return {"jsonrpc": "2.0", "id": request and request.id, "error": {"code": code, "message": error.detail} | data}


def response(ctx: RequestContext, error: AifuError) -> web.Response:
    request = ctx.request.get(REQUEST)
    answer = refusal(ctx, error, error_message(request, error), bearer_parameters(ctx))
    if request and not request.modern and error.extra.get("code") in (NO_METHOD, INVALID_PARAMS):
        answer.set_status(200)  # such a client takes 404 to mean that its session is gone
    return answer
