"""Writes errors as the OpenAI API does."""

from typing import Any

from aiohttp import web

from aifu_server.gateways._refusals import refusal
from aifu_server.model.errors import AifuError, ModuleFailed
from aifu_server.web.http.problems import status_of
from aifu_server.web.http.routing import RequestContext


def error_object(error: AifuError) -> dict[str, Any]:
    status = status_of(error)
    kind = "server_error" if status >= 500 else "rate_limit_error" if status == 429 else "invalid_request_error"
    code = "invalid_api_key" if status == 401 else error.extra.get("code")
    return {"message": error.detail, "type": kind, "param": error.extra.get("param"), "code": code}


def response(ctx: RequestContext, error: AifuError) -> web.Response:
    answer = refusal(ctx, error, {"error": error_object(error)})
    if isinstance(error, ModuleFailed):
        answer.headers["x-should-retry"] = "false"  # or the official clients would run the module twice more
    return answer
