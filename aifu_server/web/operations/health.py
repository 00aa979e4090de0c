"""Serves `/healthz`. Anyone may learn the status; the reasons name modules, so only admins get them."""

from typing import Any

from aiohttp import hdrs, web

from aifu_server.model.errors import AifuError
from aifu_server.security.caller import ADMIN
from aifu_server.service.service import Service
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import OPEN, RequestContext, Route


async def health(ctx: RequestContext) -> web.Response:
    """Tell whether the server can take work at this moment."""
    word, status, reasons = _condition(ctx.service)
    return json_response({"status": word} | (reasons if reasons and await _from_admin(ctx) else {}), status)


def _condition(service: Service) -> tuple[str, int, dict[str, Any]]:
    if service.closing:
        return "stopping", 503, {}
    if trouble := service.storage_trouble:
        return "failing", 503, {"state": trouble.detail}
    if troubles := service.modules.troubles():
        return "degraded", 200, {"modules": troubles}  # the other modules still work
    return "ok", 200, {}


async def _from_admin(ctx: RequestContext) -> bool:
    if hdrs.AUTHORIZATION not in ctx.request.headers:
        return False
    try:
        await ctx.auth.admit(ctx.request, ADMIN)
    except AifuError:
        return False
    return True


ROUTES = [Route(method, "/healthz", OPEN, health) for method in ("GET", "HEAD")]
