"""The standard's data plane: one message to a port, one item from a port."""

from aiohttp import hdrs, web

from aifu_server.engine.instances.instance import Item
from aifu_server.engine.instances.output_queue import Outbox, unfit
from aifu_server.model.errors import Malformed, NotFound
from aifu_server.model.graph import Port
from aifu_server.model.lifecycle import Action
from aifu_server.model.messages import Kind
from aifu_server.model.names import quote
from aifu_server.security.caller import DATA
from aifu_server.service.idempotency import Sign
from aifu_server.service.instances import Running
from aifu_server.web.http.bodies import idempotency_key, query_number, read_body
from aifu_server.web.http.negotiation import (
    Form,
    form_of,
    off_loop_if_heavy,
    read_value,
    value_response,
    wanted_form,
    write_value,
)
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import Ask, Route
from aifu_server.web.mpai import compat
from aifu_server.web.mpai.lookup import INSTANCE, running_of
from aifu_server.web.mpai.sse import EVENT_STREAM, stream_events

MOST_WAIT_SECONDS = 300


async def send_input(ask: Ask) -> web.Response:
    """Send one message to an input port."""
    running = await running_of(ask, Action.INPUT)
    instance = running.instance
    port = instance.inbox.ports[compat.addressed_port(ask, instance.inbox.ports, "input")]
    data = await off_loop_if_heavy(_strict_bytes, port, await read_body(ask), ask)
    if (key := idempotency_key(ask)) is None:
        await instance.send(port, data)
        return json_response(b"{}")

    async def act(sign: Sign) -> bytes:
        await instance.send(port, data, lambda _: sign(b"{}"))
        return b"{}"

    return json_response(await ask.service.receipts.once((running.id, "Input", port.name, key), [data], act))


async def read_output(ask: Ask) -> web.StreamResponse:
    """Receive the next item of an output port."""
    running = await running_of(ask, Action.OUTPUT)
    outbox = _outbox(ask, running)
    port = outbox.port
    after = query_number(ask, "after")
    if after is not None and not after.is_integer():
        raise Malformed("`after` must be a whole number: the AIFU-Sequence of the last item that arrived.")
    passed = None if after is None else int(after)
    if EVENT_STREAM in ask.request.headers.get(hdrs.ACCEPT, ""):
        return await stream_events(ask, running, outbox, passed)
    form = None if compat.speaks_text(ask) else wanted_form(ask.request, port, Form.STRICT)
    wait = query_number(ask, "wait", MOST_WAIT_SECONDS)
    patience = compat.timeout_seconds(ask, MOST_WAIT_SECONDS) if wait is None else wait
    with ask.service.waits.open(ask.caller.id):
        item = await running.instance.read(outbox, after=passed, wait=patience)

    if item is not None and item.sequence:
        ask.headers |= {"AIFU-Sequence": str(item.sequence), "AIFU-Exchange": str(item.exchange)}
    if item is None or item.kind is Kind.DONE:
        ask.headers["AIFU-Reason"] = "timeout" if item is None else "done"
        if wait is not None and (item is None or running.instance.mode == "stream"):
            return web.Response(status=204)
        raise _nothing(running, port, item)
    if item.kind is Kind.ERROR:
        raise item.error
    body = await off_loop_if_heavy(_body, port, item.data, form)
    return value_response(port, body, form or Form.STRICT)


def _strict_bytes(port: Port, body: bytes, ask: Ask) -> bytes:
    if compat.speaks_text(ask):
        return port.type.encode(compat.from_text(port, body))
    form, charset = form_of(ask.request.headers.get(hdrs.CONTENT_TYPE, ""))
    value = read_value(port, body, form, charset)
    return body if form is Form.STRICT else port.type.encode(value)


def _outbox(ask: Ask, running: Running) -> Outbox:
    index = compat.addressed_port(ask, running.outputs, "output")
    outbox = running.instance.dispatcher.outboxes[index]
    if outbox is None:
        name = quote(running.outputs[index].name)
        raise NotFound(f"Output {name} was left out when this instance started. Start one with it among `outputs`.")
    return outbox


def _body(port: Port, data: bytes, form: Form | None) -> bytes:
    try:
        if form is None:
            return compat.to_text(port, data)
        return data if form is Form.STRICT else write_value(port, port.type.decode(data), form)
    except Malformed as error:
        raise unfit(port, error) from None


def _nothing(running: Running, port: Port, item: Item | None) -> NotFound:
    name = quote(port.name)
    if item is not None:
        return NotFound(f"This exchange has no (further) message on output {name}. Send input for the next one.")
    if running.instance.environment.paused:
        cure = "The instance is paused: resume it."
    elif missing := running.instance.inbox.missing():
        cure = f"The next exchange needs input on {', '.join(map(quote, missing))}."
    else:
        cure = "Ask again."
    return NotFound(f"Nothing came on output {name} in time. {cure}")


ROUTES = [
    Route("POST", INSTANCE + "/Input/{pid}", DATA, send_input),
    Route("GET", INSTANCE + "/Output/{pid}", DATA, read_output),
]
