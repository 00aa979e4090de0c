"""Tells a client where to sign in, when the server takes an OpenID Connect issuer's tokens (RFC 9728)."""

from contextlib import suppress

from aiohttp import web

from aifu_server.model.errors import Malformed
from aifu_server.security.caller import DATA
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import RequestContext


async def metadata(ctx: RequestContext) -> web.Response:
    oidc = ctx.service.settings.auth.oidc
    assert oidc is not None
    return json_response(
        {
            "resource": f"{ctx.auth.base_url(ctx.request)}/mcp",
            "authorization_servers": [oidc.issuer],
            "scopes_supported": [DATA],
            "bearer_methods_supported": ["header"],
        }
    )


def bearer_parameters(ctx: RequestContext) -> str:
    """Returns what a Bearer challenge adds, so that a client finds the metadata."""
    if ctx.service.settings.auth.oidc:
        with suppress(Malformed):  # the Host header makes no URL
            url = f"{ctx.auth.base_url(ctx.request)}/.well-known/oauth-protected-resource/mcp"
            return f', resource_metadata="{url}", scope="{DATA}"'
    return ""
