"""Serves the standard's data plane: one message to a port, one item from a port."""

from aiohttp import hdrs, web

from aifu_server.model.bundles import queued_input
from aifu_server.model.codec import Encoding, encoding_of, read_value, unsendable, write_value
from aifu_server.model.datatypes.files import File, stretch
from aifu_server.model.datatypes.layouts import COUNT_SIZE
from aifu_server.model.errors import Malformed, NotFound
from aifu_server.model.graph import Port
from aifu_server.model.lifecycle import Action
from aifu_server.model.messages import Kind
from aifu_server.model.names import quote
from aifu_server.security.caller import DATA
from aifu_server.web.http.bodies import idempotency_key, query_number, read_body
from aifu_server.web.http.events import EVENT_STREAM
from aifu_server.web.http.inputs import read_file
from aifu_server.web.http.negotiation import accepted_encoding, off_loop_if_heavy, ruled_out, value_response
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import RequestContext, Route
from aifu_server.web.mpai import compat
from aifu_server.web.mpai.lookup import INSTANCE, running_of
from aifu_server.web.mpai.sse import stream_events

MOST_WAIT_SECONDS = 300


async def send_input(ctx: RequestContext) -> web.Response:
    """Send one message to an input port."""
    instance = await running_of(ctx, Action.INPUT)
    port = instance.inputs[compat.addressed_port(ctx, instance.inputs, "input")]
    raw = encoding_of(ctx.request.headers.get(hdrs.CONTENT_TYPE, ""))[0] is Encoding.RAW
    if port.files and port.type.raw and raw and not compat.is_module_route(ctx):
        data = queued_input(port, await read_file(ctx))
    else:
        data = await off_loop_if_heavy(_strict_bytes, port, await read_body(ctx, raw=raw and bool(port.type.raw)), ctx)
    await instance.send(port, data, idempotency_key(ctx))
    return json_response(b"{}")


async def read_output(ctx: RequestContext) -> web.StreamResponse:
    """Receive the next item of an output port."""
    instance = await running_of(ctx, Action.OUTPUT)
    port = instance.output(compat.addressed_port(ctx, instance.outputs, "output"))
    after = query_number(ctx, "after")
    if after is not None and not after.is_integer():
        raise Malformed("`after` must be a whole number: the AIFU-Sequence of the last item that arrived.")
    passed = None if after is None else int(after)
    if EVENT_STREAM in (accept := ctx.request.headers.get(hdrs.ACCEPT, "")) and EVENT_STREAM not in ruled_out(accept):
        return await stream_events(ctx, instance, port, passed)
    encoding = None if compat.is_module_route(ctx) else accepted_encoding(ctx.request, port, Encoding.STRICT)
    wait = query_number(ctx, "wait", MOST_WAIT_SECONDS)
    seconds = compat.timeout_seconds(ctx, MOST_WAIT_SECONDS) if wait is None else wait
    item = await instance.read(port, after=passed, wait=seconds, check=compat.header_check(ctx, port))

    if item is not None and item.sequence:
        ctx.headers |= {"AIFU-Sequence": str(item.sequence), "AIFU-Exchange": str(item.exchange)}
    if item is None or item.kind is Kind.DONE:
        ctx.headers["AIFU-Reason"] = "timeout" if item is None else "done"
        if wait is not None and (item is None or instance.mode != "turn"):
            return web.Response(status=204)
        name = quote(port.name)
        if item is None:
            raise NotFound(f"Nothing came on output {name} in time. {instance.timeout_hint()}")
        raise NotFound(f"This exchange has no (further) message on output {name}. Send input for the next one.")
    if item.kind is Kind.ERROR:
        raise item.error
    body = await off_loop_if_heavy(_body, port, item.data, encoding)
    return value_response(port, body, encoding or Encoding.STRICT)


def _strict_bytes(port: Port, body: bytes, ctx: RequestContext) -> bytes:
    if compat.is_module_route(ctx):
        return port.type.encode(compat.from_text(port, body))
    encoding, charset = encoding_of(ctx.request.headers.get(hdrs.CONTENT_TYPE, ""))
    value = read_value(port, body, encoding, charset)
    return body if encoding is Encoding.STRICT else port.type.encode(value)


def _body(port: Port, data: bytes | File, encoding: Encoding | None) -> bytes | File:
    try:
        if isinstance(data, File) and encoding is Encoding.RAW:
            return stretch(data, COUNT_SIZE, data.size - COUNT_SIZE)
        if encoding is None:
            return compat.to_text(port, port.type.encode(port.type.decode(data)) if isinstance(data, File) else data)
        return data if encoding is Encoding.STRICT else write_value(port, port.type.decode(data), encoding)
    except Malformed as error:
        raise unsendable(port, error) from None


ROUTES = [
    Route("POST", INSTANCE + "/Input/{pid}", DATA, send_input),
    Route("GET", INSTANCE + "/Output/{pid}", DATA, read_output),
]
