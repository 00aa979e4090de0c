"""The three forms of a port's value in a body: the strict bytes, JSON, and raw text or bytes."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, TypeVar

from aiohttp import hdrs, web
from aiohttp.helpers import parse_mimetype

from aifu_server.concurrency.offload import offload
from aifu_server.model.codec import JSON, PORT_DATA, TEXT, Encoding, media_of
from aifu_server.model.errors import NotAcceptable
from aifu_server.model.graph import Port
from aifu_server.model.names import quote
from aifu_server.web.http.responses import Reply

T = TypeVar("T")


# A client's bytes come back under a media type that a description chose. No browser may run them.
_INERT = {"X-Content-Type-Options": "nosniff", "Content-Security-Policy": "sandbox; default-src 'none'"}


@lru_cache(maxsize=256)
def encoding_of(content_type: str) -> tuple[Encoding, str]:
    """And the charset that it names."""
    media = parse_mimetype(content_type)
    forms = {PORT_DATA.lower(): Encoding.STRICT, JSON: Encoding.JSON}
    return forms.get(f"{media.type}/{media.subtype}", Encoding.RAW), media.parameters.get("charset", "utf-8")


async def off_loop_if_heavy(convert: Callable[..., T], port: Port, data: bytes, *more: Any) -> T:
    """Large structured values take long to convert, and other requests must not wait for that."""
    if port.type.raw:
        return convert(port, data, *more)
    return await offload(len(data), partial(convert, port, data, *more))


@lru_cache(maxsize=256)
def _wishes(accept: str) -> list[Encoding | None]:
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
        encoding = None if media.type in ("*", "") else encoding_of(entry)[0]
        ranked.append((-weight, Encoding.JSON if (media.type, media.subtype) == ("application", "*") else encoding))
    return [encoding for _, encoding in sorted(ranked, key=lambda wish: (wish[0], wish[1] is None))]


def accepted_encoding(request: web.BaseRequest, port: Port, default: Encoding) -> Encoding:
    for encoding in _wishes(request.headers.get(hdrs.ACCEPT, "")):
        if encoding is not Encoding.RAW or port.type.raw:
            return encoding or default
    raise NotAcceptable(
        f"Output {quote(port.name)}, of type {port.type}, has no form that Accept allows. Accept {JSON} or {PORT_DATA}."
    )


def value_response(port: Port, body: bytes, encoding: Encoding) -> web.Response:
    if encoding is not Encoding.RAW:
        return Reply(body, JSON if encoding is Encoding.JSON else PORT_DATA)
    if port.type.raw == "text":
        return Reply(body, TEXT)
    reply = Reply(body, media_of(port))
    reply.headers.update(_INERT)
    return reply
