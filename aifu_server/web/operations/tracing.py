"""Switches OpenTelemetry on. While it is off, nothing is imported and nothing is wrapped."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aifu_server.model.errors import Misconfigured
from aifu_server.service.service import Service
from aifu_server.web.http.routing import Route


@asynccontextmanager
async def traced(routes: list[Route], service: Service) -> AsyncIterator[list[Route]]:
    """Yields the routes to serve. On leaving, the spans that are still waiting are sent."""
    endpoint = service.settings.tracing.endpoint
    if endpoint is None:
        yield routes
        return
    try:
        from aifu_server.web.operations.spans import Spans
    except ModuleNotFoundError:
        raise Misconfigured(
            '`[tracing] endpoint` needs the extra `otel`. In the checkout, run: pip install ".[otel]"'
        ) from None
    spans = Spans(endpoint)
    service.modules.observe(spans.note_call)
    try:
        yield [spans.around(route) for route in routes]
    finally:
        service.modules.observe(None)
        await asyncio.to_thread(spans.close)
