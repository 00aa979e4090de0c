"""The three forms of a port's value in a body: the strict bytes, JSON, and raw text or bytes."""

import codecs
from collections.abc import Callable
from enum import Enum
from functools import lru_cache, partial
from typing import Any, TypeVar

import orjson
from aiohttp import hdrs, web
from aiohttp.helpers import parse_mimetype

from aifu_server.concurrency.offload import converting
from aifu_server.model.datatypes import read_json
from aifu_server.model.errors import Malformed, NotAcceptable, UnsupportedMedia
from aifu_server.model.graph import Port
from aifu_server.model.names import quote
from aifu_server.service.media import JSON, TEXT, media_of
from aifu_server.service.ports import at_input
from aifu_server.web.http.responses import Reply

T = TypeVar("T")

PORT_DATA = "MPAI/port-data"

_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_CHARSETS = {"utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "ascii", "iso8859-1", "iso8859-15", "cp1252"}
# A client's bytes come back under a media type that a description chose. No browser may run them.
_INERT = {"X-Content-Type-Options": "nosniff", "Content-Security-Policy": "sandbox; default-src 'none'"}


class Form(Enum):
    STRICT = "strict"
    JSON = "json"
    RAW = "raw"


@lru_cache(maxsize=256)
def form_of(content_type: str) -> tuple[Form, str]:
    """And the charset that it names."""
    media = parse_mimetype(content_type)
    forms = {PORT_DATA.lower(): Form.STRICT, JSON: Form.JSON}
    return forms.get(f"{media.type}/{media.subtype}", Form.RAW), media.parameters.get("charset", "utf-8")


def read_value(port: Port, data: bytes, form: Form, charset: str = "utf-8") -> Any:
    """The plain value of a body. Raises `Malformed`, naming the port, or `UnsupportedMedia`."""
    datatype = port.type
    try:
        if form is not Form.RAW:
            return datatype.decode(data) if form is Form.STRICT else datatype.from_json(read_json(data))
        if datatype.raw:
            return data if datatype.raw == "bytes" else _text(data, charset)
    except Malformed as error:
        raise at_input(port, error) from None
    raise UnsupportedMedia(
        f"Input {quote(port.name)} is of type {port.type}, which has no raw form. Send it as {JSON} or {PORT_DATA}."
    )


def _text(data: bytes, charset: str) -> str:
    """A byte order mark, as editors save one, is no part of the text."""
    if data.startswith(_UTF16_MARKS) and charset.lower() == "utf-8":
        charset = "utf-16"
    try:
        if charset != "utf-8" and codecs.lookup(charset).name not in _CHARSETS:
            raise LookupError
        return data.decode(charset).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        raise Malformed(f"The string is not valid {charset} at offset {error.start}.") from None
    except (LookupError, ValueError):
        raise UnsupportedMedia(f"The charset {quote(charset)} is not supported. Send UTF-8.") from None


async def off_loop_if_heavy(convert: Callable[..., T], port: Port, data: bytes, *more: Any) -> T:
    """Large structured values take long to convert, and other requests must not wait for that."""
    if port.type.raw:
        return convert(port, data, *more)
    return await converting(len(data), partial(convert, port, data, *more))


@lru_cache(maxsize=256)
def _wishes(accept: str) -> list[Form | None]:
    """In order of preference. None is `*/*`."""
    ranked = []
    for entry in accept.split(","):
        media = parse_mimetype(entry)
        try:
            weight = float(media.parameters.get("q", 1))
        except ValueError:
            weight = 1
        if not weight > 0 or media.subtype == "problem":  # which is how the client wants its errors
            continue
        form = None if media.type in ("*", "") else form_of(entry)[0]
        ranked.append((-weight, Form.JSON if (media.type, media.subtype) == ("application", "*") else form))
    return [form for _, form in sorted(ranked, key=lambda wish: (wish[0], wish[1] is None))]


def wanted_form(request: web.BaseRequest, port: Port, default: Form) -> Form:
    for form in _wishes(request.headers.get(hdrs.ACCEPT, "")):
        if form is not Form.RAW or port.type.raw:
            return form or default
    raise NotAcceptable(
        f"Output {quote(port.name)}, of type {port.type}, has no form that Accept allows. Accept {JSON} or {PORT_DATA}."
    )


def write_value(port: Port, value: Any, form: Form) -> bytes:
    """Raises `Malformed` if the value has no such form, as NaN has none in JSON."""
    if form is Form.JSON:
        return orjson.dumps(port.type.to_json(value))
    return value if port.type.raw == "bytes" and form is Form.RAW else port.type.encode(value)


def value_response(port: Port, body: bytes, form: Form) -> web.Response:
    if form is not Form.RAW:
        return Reply(body, JSON if form is Form.JSON else PORT_DATA)
    if port.type.raw == "text":
        return Reply(body, TEXT)
    reply = Reply(body, media_of(port))
    reply.headers.update(_INERT)
    return reply
