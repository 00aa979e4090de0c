"""Serves `/healthz` and `/readyz`. Anyone may learn the status; the reasons name modules, so only admins get them."""

from typing import Any

from aiohttp import hdrs, web

from aifu_server.model.errors import AifuError
from aifu_server.security.caller import ADMIN
from aifu_server.service.service import Service
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import OPEN, RequestContext, Route


async def health(ctx: RequestContext) -> web.Response:
    """Tell whether the server can take work at this moment."""
    return await _report(ctx, *_condition(ctx.service))


async def readiness(ctx: RequestContext) -> web.Response:
    """Tell whether the server has warmed its modules, and should be sent work."""
    word, status, reasons = _condition(ctx.service)
    if status == 200 and (cold := ctx.service.modules.not_warm()):
        word, status = "failing" if any(cold.values()) else "loading", 503
        reasons = {"modules": {name: why or "It is loading." for name, why in cold.items()}}
    return await _report(ctx, word, status, reasons)


async def _report(ctx: RequestContext, word: str, status: int, reasons: dict[str, Any]) -> web.Response:
    role = {"role": "primary" if ctx.service.role.primary else "standby"} if ctx.service.role else {}
    return json_response({"status": word} | role | (reasons if reasons and await _from_admin(ctx) else {}), status)


def _condition(service: Service) -> tuple[str, int, dict[str, Any]]:
    if service.closing:
        return "stopping", 503, {}
    if trouble := service.storage_trouble:
        return "failing", 503, {"state": trouble.detail}
    if damage := service.storage_damage:
        return "degraded", 200, {"state": damage}
    if service.role and service.role.trouble:
        return "degraded", 200, {"state": service.role.trouble.detail}  # stateless calls still work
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


ROUTES = [
    Route(method, path, OPEN, handler, stateless=True)
    for path, handler in (("/healthz", health), ("/readyz", readiness))
    for method in ("GET", "HEAD")
]
