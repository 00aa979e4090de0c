"""Switches OpenTelemetry on. While it is off, nothing is imported and nothing is wrapped."""

import logging
import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from aifu_server.concurrency.offload import in_thread
from aifu_server.model.errors import Misconfigured
from aifu_server.service.service import Service
from aifu_server.web.http.routing import Route

_NO_EXTRA = 'needs the extra `otel`. In a clone of aifu, run: pip install ".[otel]"'

log = logging.getLogger("aifu.tracing")


def _asked_by_variables() -> bool:
    """Tells whether OpenTelemetry's own variables name a collector for traces, and one that this server can use."""

    def variable(*names: str) -> str:
        return next(filter(None, (os.environ.get(f"OTEL_{name}", "").strip().lower() for name in names)), "")

    off = variable("SDK_DISABLED") == "true" or "otlp" not in (variable("TRACES_EXPORTER") or "otlp")
    if off or not variable("EXPORTER_OTLP_TRACES_ENDPOINT", "EXPORTER_OTLP_ENDPOINT"):
        return False
    if variable("EXPORTER_OTLP_TRACES_PROTOCOL", "EXPORTER_OTLP_PROTOCOL") == "grpc":
        log.warning("No traces are sent: OTEL_EXPORTER_OTLP_PROTOCOL is grpc, and aifu speaks only http/protobuf.")
        return False
    return True


@asynccontextmanager
async def tracing(service: Service) -> AsyncIterator[Callable[[Route], Route]]:
    """Yields what turns a route into the one to serve. On leaving, the spans that are still waiting are sent."""
    endpoint = service.settings.tracing.endpoint
    if endpoint is None and not _asked_by_variables():
        yield lambda route: route
        return
    try:
        from aifu_server.web.operations.spans import Spans
    except ModuleNotFoundError:
        if endpoint is not None:
            raise Misconfigured(f"`[tracing] endpoint` {_NO_EXTRA}") from None
        # A platform may set the variable for all its programs, so it must not stop the server.
        log.warning("No traces are sent: OTEL_EXPORTER_OTLP_ENDPOINT %s", _NO_EXTRA)
        yield lambda route: route
        return
    spans = Spans(endpoint)
    service.modules.observe(spans.note_call)
    try:
        yield spans.around
    finally:
        service.modules.observe(None)
        await in_thread(spans.close)
