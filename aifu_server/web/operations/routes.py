"""Serves `/metrics` and `/openapi.json`. Their imports wait for the first request, so that start-up stays quick."""

from collections.abc import Sequence

import orjson
from aiohttp import hdrs, web

from aifu_server.concurrency.offload import in_thread
from aifu_server.security.caller import ADMIN, DATA
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import SIGNED_IN, RequestContext, Route

_PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8"


async def metrics(ctx: RequestContext) -> web.Response:
    """Get the metrics, in Prometheus's text format."""
    from aifu_server.web.operations.metrics import exposition, merged

    text = exposition(ctx.service, ctx.auth)
    if ctx.service.role and ctx.service.role.other_workers:
        text = merged([text, *await ctx.service.role.other_workers()])
    return web.Response(body=text, headers={hdrs.CONTENT_TYPE: _PROMETHEUS_TEXT})


def with_operations(routes: Sequence[Route]) -> list[Route]:
    """Returns the routes, plus `/metrics` and an `/openapi.json` that describes them all."""

    async def openapi(ctx: RequestContext) -> web.Response:
        """Get this document, with a typed path for each workflow that this account can run."""
        from aifu_server.web.operations.openapi import document

        usable = (await ctx.service.workflows.search(ctx.caller, "")).workflows if DATA in ctx.caller.scopes else []
        schemes, graphs = ctx.service.settings.auth.schemes, [workflow.graph for workflow in usable]
        servers = {"servers": [{"url": ctx.auth.base_url(ctx.request)}]} if ctx.auth.base_path else {}
        return json_response(await in_thread(lambda: orjson.dumps(document(table, schemes, graphs) | servers)))

    table = [
        *routes,
        Route("GET", "/metrics", ADMIN, metrics, stateless=True),
        Route("GET", "/openapi.json", SIGNED_IN, openapi),
    ]
    return table
