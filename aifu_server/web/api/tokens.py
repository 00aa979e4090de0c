"""Tells a client whose credentials it has, and trades them for bearer tokens."""

from aiohttp import web
from pydantic import Field

from aifu_server.model.lifecycle import Action
from aifu_server.security.caller import DATA
from aifu_server.web.http.bodies import Body, read_model
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import SIGNED_IN, RequestContext, Route
from aifu_server.web.mpai.lookup import INSTANCE, running_of


class InstanceTokenBody(Body):
    ttl: float = Field(default=3600, ge=1, le=86_400)


class TokenBody(InstanceTokenBody):
    scopes: list[str] | None = None


async def account(ctx: RequestContext) -> web.Response:
    """Get the account that the credentials belong to, and their scopes."""
    return json_response({"id": ctx.caller.id, "name": ctx.caller.name, "scopes": sorted(ctx.caller.scopes)})


async def account_token(ctx: RequestContext) -> web.Response:
    """Trade credentials for a short-lived bearer token, with the same scopes or fewer."""
    body = await read_model(ctx, TokenBody)
    return json_response({"token": ctx.auth.issue(ctx.caller, scopes=body.scopes, ttl=body.ttl)})


async def instance_token(ctx: RequestContext) -> web.Response:
    """Get a token for this instance's ports alone."""
    running = await running_of(ctx, Action.INPUT)
    body = await read_model(ctx, InstanceTokenBody)
    return json_response({"token": ctx.auth.issue(ctx.caller, ttl=body.ttl, instance=running.id)})


ROUTES = [
    Route("GET", "/aifu/v1/account", SIGNED_IN, account, stateless=True),
    Route("POST", "/aifu/v1/token", SIGNED_IN, account_token, "token"),
    Route("POST", INSTANCE + "/Token", DATA, instance_token, "token"),
]
