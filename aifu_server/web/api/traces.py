"""Reads `?trace=true`, and adds the trace to a failure's problem."""

from collections.abc import Awaitable
from typing import TypeVar

from aifu_server.model.errors import AifuError
from aifu_server.model.traces import Trace
from aifu_server.security.caller import ADMIN
from aifu_server.web.http.bodies import query_flag
from aifu_server.web.http.routing import RequestContext

T = TypeVar("T")


def asked_trace(ctx: RequestContext) -> Trace | None:
    if "?" not in ctx.request.raw_path:
        return None
    return Trace(all_previews=ADMIN in ctx.caller.scopes) if query_flag(ctx, "trace") else None


def traced(trace: Trace | None, exchange: Awaitable[T]) -> Awaitable[T]:
    return exchange if trace is None else _traced(trace, exchange)


async def _traced(trace: Trace, exchange: Awaitable[T]) -> T:
    try:
        return await exchange
    except AifuError as error:  # which others may hold too, so it is copied
        raise type(error)(error.detail, **error.extra, trace=trace.shown()) from None
