"""Lists all of the server's routes except the gateways'."""

from aifu_server.web import console
from aifu_server.web.api import jobs, runs, sessions, tokens, websocket, workflows
from aifu_server.web.http.routing import Route
from aifu_server.web.mpai import compat, control, ports, standard
from aifu_server.web.operations import health
from aifu_server.web.operations.routes import with_operations

API = with_operations(
    [
        *control.ROUTES,
        *ports.ROUTES,
        *runs.ROUTES,
        *sessions.ROUTES,
        *websocket.ROUTES,
        *workflows.ROUTES,
        *jobs.ROUTES,
        *tokens.ROUTES,
        *health.ROUTES,
    ]
)


def all_routes() -> list[Route]:
    return [*compat.with_aliases(API), *compat.ROUTES, *console.ROUTES]


def standard_routes() -> list[Route]:
    """Returns what `[server] standard_only` serves."""
    return [*standard.OPERATIONS.values(), workflows.DESCRIPTION, *health.ROUTES]
