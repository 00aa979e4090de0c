"""Serves an output port as server-sent events."""

from functools import partial

import orjson
from aiohttp import hdrs, web

from aifu_server.concurrency.offload import offload
from aifu_server.model.codec import Encoding, unsendable, write_value
from aifu_server.model.errors import AifuError, Conflict, Malformed, Unavailable
from aifu_server.model.graph import Port
from aifu_server.model.messages import Item, Kind
from aifu_server.security.caller import Caller
from aifu_server.service.running import RunningInstance
from aifu_server.web.http.auth import signed_out
from aifu_server.web.http.events import HEARTBEAT, HEARTBEAT_SECONDS, begin_events, event
from aifu_server.web.http.problems import problem
from aifu_server.web.http.responses import write_in_pieces
from aifu_server.web.http.routing import RequestContext


async def stream_events(
    ctx: RequestContext, instance: RunningInstance, port: Port, after: int | None
) -> web.StreamResponse:
    """Sends the items as events. One counts as read once it is written, so a slow reader holds the instance back."""
    if instance.mode == "turn":
        raise Conflict('Server-sent events need an instance that was started with "mode": "stream" or "continuous".')
    if (last := ctx.request.headers.get(hdrs.LAST_EVENT_ID)) is not None:
        if not (last.isascii() and last.isdigit() and len(last) < 19):
            raise Malformed("Last-Event-ID must be the id of an event of this port.")
        after = int(last)
    cursor = instance.last_read(port) if after is None else after
    item = await instance.read(port, after=cursor, wait=0, keep=True)  # a refusal can still be a status

    response = await begin_events(ctx)
    try:
        while ctx.auth.still_valid(ctx.caller):
            if item is None:
                await response.write(HEARTBEAT)
            else:
                await write_in_pieces(response, await offload(len(item.data), partial(_event, port, item, ctx.caller)))
                cursor = item.sequence
            item = await instance.read(port, after=cursor, wait=HEARTBEAT_SECONDS, keep=True)
        raise signed_out()
    except Unavailable:
        pass  # a client that reconnects goes on where it was
    except AifuError as error:
        await response.write(event(problem(error), "end"))
    return response


def _event(port: Port, item: Item, caller: Caller) -> bytes:
    if item.kind is Kind.DONE:
        return b'id: %d\nevent: done\ndata: {"exchange":%d}\n\n' % (item.sequence, item.exchange)
    try:
        if item.kind is Kind.OUTPUT:
            body = write_value(port, port.type.decode(item.data), Encoding.JSON)
            return b"id: %d\ndata: %b\n\n" % (item.sequence, body)
        error = item.error
    except Malformed as fault:
        error = unsendable(port, fault)
    # Not `error`, which is a browser's word for a lost connection.
    body = orjson.dumps(problem(error, caller) | {"exchange": item.exchange})
    return b"id: %d\nevent: failure\ndata: %b\n\n" % (item.sequence, body)
