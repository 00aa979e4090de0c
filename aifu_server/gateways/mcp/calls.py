"""Runs a tool, reports its progress, and ends it when its client cancels."""

import asyncio
from collections.abc import Awaitable, Iterator
from contextlib import contextmanager
from functools import partial
from time import monotonic
from typing import Any

from aiohttp import web

from aifu_server.concurrency.cancellation import CancelScope
from aifu_server.concurrency.offload import offload
from aifu_server.gateways.mcp import tools
from aifu_server.gateways.mcp.errors import error_message
from aifu_server.gateways.mcp.messages import INVALID_PARAMS, Request, is_id, meta_of
from aifu_server.model.errors import AifuError, Malformed, ModuleFailed, NotFound, Refused
from aifu_server.model.sinks import OnProgress
from aifu_server.service.runs import Run
from aifu_server.service.workflows.version import Workflow
from aifu_server.web.http.events import HEARTBEAT, HEARTBEAT_SECONDS, begin_events, event
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import RequestContext

SESSION_HEADER = "Mcp-Session-Id"

_REPORT_SECONDS = 0.1

_running: dict[tuple[str, str | None, Any], set[CancelScope]] = {}
"""Has the calls that a notification can cancel, by account, session label and id."""


class _Cancelled(Exception):
    """The client has cancelled the call, and wants no answer."""


def cancel(ctx: RequestContext, request_id: Any) -> None:
    if is_id(request_id):
        for scope in _running.get(_key(ctx, request_id), ()):
            scope.cancel(_Cancelled())


def _key(ctx: RequestContext, request_id: Any) -> tuple[str, str | None, Any]:
    return ctx.caller.id, ctx.request.headers.get(SESSION_HEADER), request_id


@contextmanager
def _cancellable(ctx: RequestContext, request: Request) -> Iterator[None]:
    key = _key(ctx, request.id)
    scopes = _running.setdefault(key, set())
    try:
        with CancelScope(scopes):
            yield
    finally:
        if not scopes:
            del _running[key]


async def call_tool(ctx: RequestContext, request: Request, params: dict[str, Any], size: int) -> web.StreamResponse:
    name, arguments = params.get("name"), params.get("arguments")
    if not isinstance(name, str) or not (arguments is None or isinstance(arguments, dict)):
        raise Malformed("A call needs a string as `name`, and an object as `arguments`.", code=INVALID_PARAMS)
    try:
        workflow = await ctx.service.workflows.get(ctx.caller, name)
    except (NotFound, Refused) as error:
        raise Malformed(error.detail, code=INVALID_PARAMS) from None
    token: Any = meta_of(params).get("progressToken")
    progress = _Progress(ctx, token) if is_id(token) else None
    result = _result(ctx, workflow, arguments or {}, size, progress.note if progress else None)
    if progress:
        result = progress.report_during(result)
    try:
        if request.modern:
            message = request.answer(await result)
        else:
            with _cancellable(ctx, request):
                message = request.answer(await result)
    except _Cancelled:
        return progress.stream if progress and progress.stream is not None else await begin_events(ctx)
    except AifuError as error:
        if progress is None or progress.stream is None:
            raise
        message = error_message(request, error)
    if progress is None or progress.stream is None:
        return json_response(message)
    await progress.stream.write_eof(event(message))
    return progress.stream


async def _result(
    ctx: RequestContext, workflow: Workflow, arguments: dict[str, Any], size: int, on_progress: OnProgress | None
) -> dict[str, Any]:
    """Returns the tool's result. What a model could put right is a result too, and no error of the protocol."""
    try:
        values = await offload(size, partial(tools.inputs_of, workflow.graph, arguments))
        run = Run(ctx.caller.id, workflow, values, tools.render, on_progress=on_progress)
        return tools.result_of(workflow.graph, await ctx.service.runs.call(run))
    except (Malformed, Refused, ModuleFailed) as error:
        return {"content": [{"type": "text", "text": error.detail}], "isError": True}


class _Progress:
    """Sends a call's progress. The stream opens at a module's first report, since clients limit an event's size."""

    def __init__(self, ctx: RequestContext, token: str | int) -> None:
        self._ctx = ctx
        self._token = token
        self._latest = -1.0
        self.stream: web.StreamResponse | None = None

    def note(self, fraction: float, by_module: bool) -> None:
        if by_module or self._latest >= 0:
            self._latest = max(self._latest, fraction)

    async def report_during(self, result: Awaitable[dict[str, Any]]) -> dict[str, Any]:
        work, sent, written = asyncio.ensure_future(result), -1.0, 0.0
        try:
            while not work.done():
                await asyncio.wait([work], timeout=_REPORT_SECONDS)
                if self._latest > sent and (self.stream is None or not work.done()):
                    sent, written = self._latest, monotonic()
                    await self._send(sent)
                elif self.stream is not None and monotonic() - written > HEARTBEAT_SECONDS:
                    written = monotonic()
                    await self.stream.write(HEARTBEAT)
            return work.result()
        finally:
            work.cancel()
            await asyncio.gather(work, return_exceptions=True)

    async def _send(self, fraction: float) -> None:
        if self.stream is None:
            self.stream = await begin_events(self._ctx)
        params = {"progressToken": self._token, "progress": fraction, "total": 1}
        await self.stream.write(event({"jsonrpc": "2.0", "method": "notifications/progress", "params": params}))
