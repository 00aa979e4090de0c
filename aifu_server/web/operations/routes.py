"""Serves `/metrics` and `/openapi.json`. Their imports wait for the first request, so that start-up stays quick."""

from collections.abc import Sequence

import orjson
from aiohttp import hdrs, web

from aifu_server.security.caller import ADMIN
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import SIGNED_IN, RequestContext, Route

_PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8"


async def metrics(ctx: RequestContext) -> web.Response:
    """Get the metrics, in Prometheus's text format."""
    from aifu_server.web.operations.metrics import exposition

    return web.Response(body=exposition(ctx.service, ctx.auth), headers={hdrs.CONTENT_TYPE: _PROMETHEUS_TEXT})


def with_operations(routes: Sequence[Route]) -> list[Route]:
    """Returns the routes, plus `/metrics` and an `/openapi.json` that describes them all."""
    built: dict[tuple[str, ...], bytes] = {}

    async def openapi(ctx: RequestContext) -> web.Response:
        """Get this document."""
        from aifu_server.web.operations.openapi import document

        schemes = tuple(ctx.service.settings.auth.schemes)
        if schemes not in built:
            built[schemes] = orjson.dumps(document(table, schemes))
        return json_response(built[schemes])

    table = [*routes, Route("GET", "/metrics", ADMIN, metrics), Route("GET", "/openapi.json", SIGNED_IN, openapi)]
    return table
