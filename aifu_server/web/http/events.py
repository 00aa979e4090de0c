"""Writes server-sent events, for every route and protocol that streams."""

from collections.abc import Callable
from functools import lru_cache

import orjson
from aiohttp import hdrs, web
from aiohttp.helpers import parse_mimetype

from aifu_server.concurrency.memory import SMALL_BYTES, Hold
from aifu_server.model.errors import AifuError
from aifu_server.service.streams import OutputStream
from aifu_server.web.http.responses import write_in_pieces
from aifu_server.web.http.routing import RequestContext

EVENT_STREAM = "text/event-stream"
HEARTBEAT = b": waiting\n\n"
HEARTBEAT_SECONDS = 15


@lru_cache(maxsize=256)
def prefers_events(accept: str) -> bool:
    """Tells whether an Accept header ranks events first. Among equals, the first type that is named in full wins."""
    ranked = []
    for media in map(parse_mimetype, accept.split(",")):
        try:
            weight = float(media.parameters.get("q", 1))
        except ValueError:
            weight = 1
        if weight > 0:
            ranked.append((weight, media.subtype != "*", f"{media.type}/{media.subtype}"))
    return max(ranked, key=lambda entry: entry[:2], default=(0, False, ""))[2] == EVENT_STREAM


def event(data: object, name: str | None = None) -> bytes:
    """Returns one event whose data is JSON."""
    return (b"event: %b\n" % name.encode() if name else b"") + b"data: %b\n\n" % orjson.dumps(data)


async def begin_events(ctx: RequestContext) -> web.StreamResponse:
    response = web.StreamResponse(headers={**ctx.headers, hdrs.CONTENT_TYPE: EVENT_STREAM, "X-Accel-Buffering": "no"})
    await response.prepare(ctx.request)
    return response


async def _write(ctx: RequestContext, response: web.StreamResponse, data: bytes) -> None:
    if len(data) <= SMALL_BYTES:
        await response.write(data)
        return
    with Hold(ctx.service.memory, ctx.owner) as hold:
        hold.answer(len(data))
        await write_in_pieces(response, data)


async def write_events(
    ctx: RequestContext, outputs: OutputStream, end: Callable[[AifuError | None], bytes], first: bytes = b""
) -> web.StreamResponse:
    """Sends outputs that are rendered as events, between `first` and what `end` gives for a failure or for None.

    A failure before the first event is raised, so that it gets its usual status. An output may be rendered as no event.
    """
    while (ready := await outputs.take()) and not any(output.value for output in ready):
        pass
    response = await begin_events(ctx)
    try:
        while ready is not None:
            await _write(ctx, response, first + b"".join([output.value for output in ready]) or HEARTBEAT)
            first, ready = b"", await outputs.take(HEARTBEAT_SECONDS)
        last = first + end(None)
    except AifuError as error:
        last = end(error)
    await response.write_eof(last)
    return response
