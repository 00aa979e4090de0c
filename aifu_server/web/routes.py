"""Every route of the server."""

from aifu_server.web import console, control, exchanges, health, jobs, ports, tokens, websocket, workflows
from aifu_server.web.dialects import with_dialects
from aifu_server.web.operations.routes import with_operations
from aifu_server.web.routing import Route

API = with_operations(
    [
        *control.ROUTES,
        *ports.ROUTES,
        *exchanges.ROUTES,
        *websocket.ROUTES,
        *workflows.ROUTES,
        *jobs.ROUTES,
        *tokens.ROUTES,
        *health.ROUTES,
    ]
)


def all_routes() -> list[Route]:
    return [*with_dialects(API), *console.ROUTES]
