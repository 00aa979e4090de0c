"""Lists and ends sessions. `/run` with the header `AIFU-Session` makes and uses them."""

from contextlib import suppress

from aiohttp import web

from aifu_server.model.errors import NotFound, Refused
from aifu_server.model.lifecycle import timestamp
from aifu_server.security.caller import DATA
from aifu_server.web.http.bodies import page_size
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import RequestContext, Route

SESSIONS = "/aifu/v1/sessions"


async def page(ctx: RequestContext) -> web.Response:
    """List this account's sessions, by workflow and key."""
    most = page_size(ctx)
    workflow, _, key = ctx.request.query.get("cursor", "").partition("\t")
    found = await ctx.service.sessions.page(ctx.caller.id, (workflow, key), most + 1)
    listed = [
        each._asdict() | {name: timestamp(getattr(each, name)) for name in ("created", "used", "expires")}
        for each in found[:most]
    ]
    following = f"{found[most - 1].workflow}\t{found[most - 1].key}" if len(found) > most else None
    return json_response({"sessions": listed, "next": following})


async def delete(ctx: RequestContext) -> web.Response:
    """End a session, and delete its state."""
    name = ctx.path["workflow"]
    with suppress(NotFound, Refused):  # a session can outlive its workflow
        name = (await ctx.service.workflows.get(ctx.caller, name)).name
    await ctx.service.sessions.delete(ctx.caller.id, name, ctx.path["key"])
    return json_response({})


ROUTES = [Route("GET", SESSIONS, DATA, page), Route("DELETE", SESSIONS + "/{workflow}/{key}", DATA, delete)]
