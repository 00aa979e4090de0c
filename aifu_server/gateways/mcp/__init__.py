"""Serves workflows as tools of the Model Context Protocol, over Streamable HTTP."""

from collections.abc import Mapping

from aifu_server.gateways._on_demand import routes_on_demand
from aifu_server.security.caller import DATA
from aifu_server.service.service import Service
from aifu_server.web.http.routing import OPEN, Route

_METADATA = "/.well-known/oauth-protected-resource"


async def mount(service: Service, table: Mapping[str, object]) -> list[Route]:
    entries = [("POST", "/mcp", DATA, "methods.answer")]
    if service.settings.auth.oidc:
        entries += [("GET", path, OPEN, "oidc.metadata") for path in (_METADATA, f"{_METADATA}/mcp")]
    return routes_on_demand(__name__, table, entries)
