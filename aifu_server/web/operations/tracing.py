"""The switch for OpenTelemetry. While it is off, nothing is imported and nothing is wrapped."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aifu_server.engine.calls.runtime import Runtime
from aifu_server.model.errors import Misconfigured
from aifu_server.web.http.routing import Route


@asynccontextmanager
async def traced(routes: list[Route], runtime: Runtime) -> AsyncIterator[list[Route]]:
    """The routes to serve. On leaving, the spans that are still waiting are sent."""
    endpoint = runtime.settings.tracing.endpoint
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
    runtime.observer = spans.note_call
    try:
        yield [spans.around(route) for route in routes]
    finally:
        runtime.observer = None
        await asyncio.to_thread(spans.close)
