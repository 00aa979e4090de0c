"""Writes errors as the Open Inference Protocol does."""

from aiohttp import web

from aifu_server.gateways._refusals import refusal
from aifu_server.model.errors import AifuError
from aifu_server.web.http.routing import RequestContext


def response(ctx: RequestContext, error: AifuError) -> web.Response:
    return refusal(ctx, error, {"error": error.detail})
