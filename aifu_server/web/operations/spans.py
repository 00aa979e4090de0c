"""Records a span for each request, and under it one for each module call. No span holds a client's text."""

import asyncio
import dataclasses
import re
import threading
import time
from collections.abc import Mapping
from contextvars import ContextVar
from importlib.metadata import version
from urllib.parse import urlsplit
from weakref import WeakKeyDictionary

from aiohttp import hdrs, web
from opentelemetry.context import Context
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import OTELResourceDetector, Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.trace import Span, SpanKind, StatusCode, set_span_in_context
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from aifu_server.logs import request_id
from aifu_server.model.calls import CallReport, TracedExchange
from aifu_server.model.errors import AifuError
from aifu_server.web.http.problems import status_of
from aifu_server.web.http.routing import RequestContext, Route

_UNTRACED = ("/healthz", "/readyz", "/metrics", "/console")
_ID = re.compile("[0-9a-f-]{32,36}")
_EXPORT_SECONDS = 3
"""It is short because shutdown waits for the last export, even when the collector is down."""

_request: ContextVar[Context] = ContextVar("request_span")


class Spans:
    """Makes the server's spans, and exports them to an OpenTelemetry collector."""

    def __init__(self, endpoint: str | None) -> None:
        """With no `endpoint`, the exporter takes it from OpenTelemetry's variables."""
        if endpoint and (url := urlsplit(endpoint)).path in ("", "/"):
            endpoint = url._replace(path="/v1/traces").geturl()
        defaults = Resource.create({"service.name": "aifu", "service.version": version("aifu")})
        # The global provider is left for modules to set.
        self._provider = TracerProvider(resource=defaults.merge(OTELResourceDetector().detect()))
        self._provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter(endpoint, timeout=_EXPORT_SECONDS)))
        self._tracer = self._provider.get_tracer("aifu")
        self._propagator = TraceContextTextMapPropagator()
        self._roots: WeakKeyDictionary[TracedExchange, Context] = WeakKeyDictionary()
        self._roots_lock = threading.Lock()

    def around(self, route: Route) -> Route:
        """Returns the route with its handler wrapped in a span."""
        if route.pattern.startswith(_UNTRACED):
            return route

        async def handler(ctx: RequestContext) -> web.StreamResponse:
            request, known = ctx.request, ctx.request.method in hdrs.METH_ALL
            attributes = {
                "http.request.method": request.method if known else "_OTHER",
                "http.route": route.pattern,
                "url.scheme": request.scheme,
                "url.path": _path(route.pattern, ctx.path),
            }
            carrier = {name: ",".join(request.headers.getall(name, ())) for name in self._propagator.fields}
            name = f"{request.method if known else 'HTTP'} {route.pattern}"
            span = self._tracer.start_span(
                name, self._propagator.extract(carrier, Context()), SpanKind.SERVER, attributes
            )
            span.set_attribute("aifu.request_id", request_id.get() or "")
            _request.set(set_span_in_context(span, Context()))
            try:
                response = await route.handler(ctx)
                _set_status(span, response.status)
                return response
            except asyncio.CancelledError:
                span.set_attribute("aifu.cancelled", True)
                raise
            except Exception as error:
                span.set_attribute("error.type", type(error).__name__)
                _set_status(span, status_of(error) if isinstance(error, AifuError) else 500)
                raise
            finally:
                span.end()

        return dataclasses.replace(route, handler=handler)

    def note_call(self, call: CallReport) -> None:
        """Records a finished call in the trace of each exchange that it served. Any thread may call this."""
        ended = time.time_ns()
        began = ended - round(call.seconds * 1e9)
        for exchange in call.exchanges:
            parent = exchange.context.get(_request) or self._root(exchange, began, ended)
            span = self._tracer.start_span(call.module, parent, start_time=began)
            span.set_attribute("aifu.module", call.module)
            if call.batched:
                span.set_attribute("aifu.batch_size", len(call.exchanges))
            if call.cancelled:
                span.set_attribute("aifu.cancelled", True)
            elif call.error is not None:
                span.set_attribute("error.type", type(call.error).__name__)
                span.set_status(StatusCode.ERROR)
            span.end(ended)

    def _root(self, exchange: TracedExchange, began: int, ended: int) -> Context:
        """Returns a parent span for the calls of an exchange that has no request, as in a job or after a restart."""
        with self._roots_lock:
            if exchange not in self._roots:
                span = self._tracer.start_span("exchange", Context(), start_time=began)
                span.end(ended)
                self._roots[exchange] = set_span_in_context(span, Context())
            return self._roots[exchange]

    def close(self) -> None:
        self._provider.shutdown()


def _path(pattern: str, values: Mapping[str, str]) -> str:
    """Returns the path with only its ids filled in. Other parts hold a controller's secret prefix, or clients' text."""

    def shown(variable: re.Match[str]) -> str:
        value = values.get(variable[1], "")
        return value if variable[1] in ("cid", "wid", "job") and _ID.fullmatch(value) else "REDACTED"

    return re.sub(r"\{(\w+)\.*\}", shown, pattern)


def _set_status(span: Span, status: int) -> None:
    span.set_attribute("http.response.status_code", status)
    if status >= 500:
        span.set_status(StatusCode.ERROR)
