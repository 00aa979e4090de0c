"""Chooses the encoding of a port's value from the Content-Type and Accept headers."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, TypeVar

from aiohttp import hdrs, web
from aiohttp.helpers import parse_mimetype

from aifu_server.concurrency.offload import offload
from aifu_server.model.codec import JSON, NPY, PORT_DATA, TEXT, Encoding, has_raw_form, media_of
from aifu_server.model.errors import NotAcceptable
from aifu_server.model.graph import Port
from aifu_server.model.names import quote
from aifu_server.web.http.responses import Reply

T = TypeVar("T")

# A client's bytes come back under a media type that a description chose. No browser may run them.
_SANDBOX_HEADERS = {"X-Content-Type-Options": "nosniff", "Content-Security-Policy": "sandbox; default-src 'none'"}


@lru_cache(maxsize=256)
def encoding_of(content_type: str) -> tuple[Encoding, str]:
    """Returns the encoding and the charset that a Content-Type names."""
    media = parse_mimetype(content_type)
    encodings = {PORT_DATA.lower(): Encoding.STRICT, JSON: Encoding.JSON}
    return encodings.get(f"{media.type}/{media.subtype}", Encoding.RAW), media.parameters.get("charset", "utf-8")


async def off_loop_if_heavy(convert: Callable[..., T], port: Port, data: bytes, *more: Any) -> T:
    """Calls `convert`, in a thread if the value is large and structured, so that other requests need not wait."""
    if port.type.raw:
        return convert(port, data, *more)
    return await offload(len(data), partial(convert, port, data, *more))


@lru_cache(maxsize=256)
def _preferences(accept: str) -> list[Encoding | None]:
    """Returns the encodings that an Accept header allows, the most preferred first. None stands for `*/*`."""
    ranked = []
    for entry in accept.split(","):
        media = parse_mimetype(entry)
        try:
            weight = float(media.parameters.get("q", 1))
        except ValueError:
            weight = 1
        if not weight > 0 or media.subtype == "problem":  # problem+json applies only to errors
            continue
        encoding = None if media.type in ("*", "") else encoding_of(entry)[0]
        ranked.append((-weight, Encoding.JSON if (media.type, media.subtype) == ("application", "*") else encoding))
    return [encoding for _, encoding in sorted(ranked, key=lambda entry: (entry[0], entry[1] is None))]


def accepted_encoding(request: web.BaseRequest, port: Port, default: Encoding) -> Encoding:
    for encoding in _preferences(request.headers.get(hdrs.ACCEPT, "")):
        if encoding is not Encoding.RAW or has_raw_form(port):
            return encoding or default
    raise NotAcceptable(
        f"Output {quote(port.name)}, of type {port.type}, has no form that Accept allows. Accept {JSON} or {PORT_DATA}."
    )


def value_response(port: Port, body: bytes, encoding: Encoding) -> web.Response:
    if encoding is not Encoding.RAW:
        return Reply(body, JSON if encoding is Encoding.JSON else PORT_DATA)
    if port.type.raw == "text":
        return Reply(body, TEXT)
    reply = Reply(body, NPY if port.type.is_tensor else media_of(port))
    reply.headers.update(_SANDBOX_HEADERS)
    return reply
