"""`/healthz`."""

from aiohttp import web

from aifu_server.web.bodies import json_response
from aifu_server.web.routing import OPEN, Ask, Route


async def health(ask: Ask) -> web.Response:
    """Tell whether the server can take work at this moment."""
    service = ask.service
    if service.runtime.closing:
        return json_response({"status": "stopping"}, 503)
    if trouble := service.database.writer.trouble:
        return json_response({"status": "failing", "state": trouble.detail}, 503)
    if troubles := service.modules.troubles():
        return json_response({"status": "degraded", "modules": troubles})  # the other modules still work
    return json_response({"status": "ok"})


ROUTES = [Route(method, "/healthz", OPEN, health) for method in ("GET", "HEAD")]
