"""Reads the inputs of one exchange from a request: a JSON envelope, parts, a bare value, and the query."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from aiohttp import hdrs
from aiohttp.multipart import content_disposition_filename, parse_content_disposition

from aifu_server import scratch
from aifu_server.concurrency.memory import SMALL_BYTES
from aifu_server.concurrency.offload import in_thread, offload
from aifu_server.model.codec import Encoding, encoding_of, from_text, read_value
from aifu_server.model.datatypes import read_json
from aifu_server.model.datatypes.files import File, stretch, suffix_in
from aifu_server.model.errors import AifuError, Malformed, TooLarge
from aifu_server.model.forms import from_parts, gathered, is_file_for, item_port
from aifu_server.model.graph import Port
from aifu_server.model.multipart import Head, Part, Splitter
from aifu_server.model.names import quote
from aifu_server.model.ports import inputs_from_json, main_input, on_port, place_input, require_inputs
from aifu_server.web.http.bodies import body_pieces, read_body, reserve_for_json
from aifu_server.web.http.negotiation import off_loop_if_heavy
from aifu_server.web.http.routing import RequestContext

_MOST_PARTS = 4096
_QUERY_PREFIX = "input."
_LONGEST_ENVELOPE = 1 << 20
"""A longer body is not parsed just to explain its refusal."""


def given_inputs(envelope: Any) -> dict[str, Any]:
    inputs = envelope.get("inputs") if isinstance(envelope, dict) else None
    if not isinstance(inputs, dict):
        raise Malformed('JSON must have the form {"inputs": {PORT: VALUE}}. Send a bare value as text/plain or bytes.')
    return inputs


async def read_inputs(ctx: RequestContext, ports: Sequence[Port]) -> tuple[list[Any], Encoding | None, int]:
    """Returns one plain value for each port, the body's encoding if it was a bare value, and the body's size."""
    request = ctx.request
    content_type = request.headers.get(hdrs.CONTENT_TYPE, "")
    values: list[Any] = [None] * len(ports)
    open_ports = ports
    if "?" in request.raw_path and _fill_from_query(ctx, ports, values):
        open_ports = [port for port, value in zip(ports, values, strict=True) if value is None]
    if content_type[:10].lower() == "multipart/":
        parts, size = await _read_parts(ctx, ports, values, content_type)
        return await offload(size, partial(_from_parts, ports, values, parts)), None, size
    encoding, charset = encoding_of(content_type)
    if encoding is Encoding.JSON:
        body = await read_body(ctx)
        return await offload(len(body), partial(_from_envelope, ports, values, body)), None, len(body)
    # An empty body is an empty value only where a port needs one, or where it is labelled and has one place to go.
    if (
        not request.body_exists
        and all(port.optional for port in open_ports)
        and not (content_type and len(ports) == len(open_ports) == 1)
    ):
        return values, encoding, 0
    port = open_ports[0] if len(open_ports) == 1 else _only_candidate(open_ports)
    if port is not None and port.files and port.type.raw and encoding is Encoding.RAW:
        values[ports.index(port)] = file = await read_file(ctx)
        return values, encoding, file.size
    body = await read_body(ctx, raw=port is None or bool(port.type.raw))
    if body[:1] in b"{ \t\r\n\xef" and len(body) <= _LONGEST_ENVELOPE:
        ctx.advice = partial(_envelope_advice, ports, body)
    if open_ports or body:
        port = port or open_ports[main_input(open_ports)]
        values[0 if len(ports) == 1 else ports.index(port)] = await off_loop_if_heavy(
            read_value, port, body, encoding, charset
        )
    return values, encoding, len(body)


async def read_file(ctx: RequestContext) -> File:
    """Reads a bare body as a file, with the suffix of its Content-Disposition's name or else of its media type."""
    headers, spool = ctx.request.headers, ctx.service.spool(ctx.caller.id)
    try:
        async for piece in body_pieces(ctx, ctx.service.settings.limits.file_bytes, "[limits] file_bytes"):
            await spool.add(piece)
    except AifuError:
        await in_thread(spool.discard)
        raise
    name = content_disposition_filename(parse_content_disposition(headers.get(hdrs.CONTENT_DISPOSITION))[1])
    return stretch(await spool.file(), 0, spool.size, _suffix(name, headers.get(hdrs.CONTENT_TYPE, "")))


def _suffix(filename: str | None, content_type: str) -> str:
    return suffix_in(filename or "") or scratch.suffix_for(content_type)


def _only_candidate(ports: Sequence[Port]) -> Port | None:
    try:
        return ports[main_input(ports)]
    except Malformed:
        return None


def _envelope_advice(ports: Sequence[Port], body: bytes) -> str:
    try:
        _from_envelope(ports, [None] * len(ports), body)
    except Malformed:
        return ""
    return "The body was read as a bare value, but is a valid envelope: send it with Content-Type: application/json."


def _fill_from_query(ctx: RequestContext, ports: Sequence[Port], values: list[Any]) -> bool:
    """Fills the inputs that the query names, and returns whether there are any."""
    texts: dict[int, list[str]] = {}
    for key, text in ctx.request.query.items():
        if key.startswith(_QUERY_PREFIX):
            texts.setdefault(place_input(ports, values, key.removeprefix(_QUERY_PREFIX)), []).append(text)
    for index, given in texts.items():
        values[index] = on_port(ports[index], partial(gathered, ports[index], read=from_text), given)
    return bool(texts)


def _from_envelope(ports: Sequence[Port], values: list[Any], body: bytes) -> list[Any]:
    return require_inputs(ports, inputs_from_json(ports, given_inputs(read_json(body)), values))


def _from_parts(ports: Sequence[Port], values: list[Any], parts: dict[int, list[Part]]) -> list[Any]:
    for index, given in parts.items():
        # A browser sends a file field that was left empty as a file without a name or contents.
        if given := [(head, data) for head, data in given if head.filename != "" or len(data)]:
            values[index] = on_port(ports[index], partial(from_parts, ports[index]), given)
    return require_inputs(ports, values)


async def _read_parts(
    ctx: RequestContext, ports: Sequence[Port], values: list[Any], content_type: str
) -> tuple[dict[int, list[Part]], int]:
    """Returns each port's parts, and the body's size. The files of ports that take files go to disk as they come."""
    limits, splitter, spool = ctx.service.settings.limits, Splitter(content_type), ctx.service.spool(ctx.caller.id)
    most, setting = limits.message_bytes, "[limits] message_bytes"
    if any(port.files for port in ports):
        most, setting = most + limits.file_bytes, "[limits] file_bytes with message_bytes"
    found: list[tuple[int, Head, int, list[bytes] | None]] = []
    """Each part's port, head, place in the spool, and pieces unless it is spooled."""
    size = counted = 0
    try:
        async for received in body_pieces(ctx, most, setting):
            size += len(received)
            for piece in splitter.feed(received):
                if isinstance(piece, Head):
                    index = place_input(ports, values, piece.name)
                    _check_repeat(ports[index], found, index)
                    found.append((index, piece, spool.size, None if is_file_for(ports[index], piece) else []))
                elif (pieces := found[-1][3]) is None:
                    await spool.add(piece)
                else:
                    pieces.append(piece)
            if spool.size > limits.file_bytes:
                raise TooLarge(
                    f"The files are over {limits.file_bytes} bytes, which is all that [limits] file_bytes allows."
                )
            if size - spool.size > limits.message_bytes:
                raise TooLarge(
                    f"Apart from its files, the body is over [limits] message_bytes ({limits.message_bytes})."
                )
            if (more := size - spool.size - counted) > SMALL_BYTES:
                await ctx.memory.grow(more)
                counted += more
        splitter.close()
    except AifuError:
        await in_thread(spool.discard)
        raise
    files, parts = await spool.file(), dict[int, list[Part]]()
    for (index, head, start, pieces), end in zip(found, [*(each[2] for each in found[1:]), spool.size], strict=False):
        suffix = _suffix(head.filename, head.content_type if head.filename is not None else "")
        data = stretch(files, start, end - start, suffix) if pieces is None else b"".join(pieces)
        if isinstance(data, bytes) and not ports[index].type.raw and not ports[index].files:
            await reserve_for_json(ctx, data)
        parts.setdefault(index, []).append((head, data))
    return parts, size


def _check_repeat(port: Port, earlier: Sequence[tuple[Any, ...]], index: int) -> None:
    if len(earlier) >= _MOST_PARTS:
        raise TooLarge(f"A multipart body may have {_MOST_PARTS} parts. Send the rest in another request.")
    if item_port(port) is None and any(each[0] == index for each in earlier):
        raise Malformed(f"Input {quote(port.name)} is given twice.")
