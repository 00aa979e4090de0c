"""Chooses the encoding of a port's value from the Content-Type and Accept headers."""

import re
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache, partial
from typing import Any, TypeVar

from aiohttp import hdrs, web
from aiohttp.helpers import parse_mimetype

from aifu_server.concurrency.offload import offload
from aifu_server.model.bundles import strict_bytes
from aifu_server.model.codec import (
    JSON,
    NPY,
    PORT_DATA,
    TEXT,
    Encoding,
    encoding_of,
    has_raw_form,
    media_of,
    write_value,
)
from aifu_server.model.datatypes.files import File
from aifu_server.model.errors import NotAcceptable
from aifu_server.model.graph import Port
from aifu_server.model.multipart import FORM_DATA, content_type_of, join
from aifu_server.model.names import quote
from aifu_server.scratch import media_for
from aifu_server.web.http.responses import body_response

T = TypeVar("T")

_LABELS = {Encoding.JSON: JSON, Encoding.STRICT: PORT_DATA}

# A client's bytes come back under a media type that a description chose. No browser may run them.
SANDBOX_HEADERS = {"X-Content-Type-Options": "nosniff", "Content-Security-Policy": "sandbox; default-src 'none'"}


async def off_loop_if_heavy(convert: Callable[..., T], port: Port, data: bytes | File, *more: Any) -> T:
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


@lru_cache(maxsize=256)
def ruled_out(accept: str) -> frozenset[str]:
    """Returns the media types, and ranges such as `text/*`, to which an Accept header gives `q=0`."""
    entries = (entry for entry in accept.lower().split(",") if re.search(r";\s*q=0(\.0*)?\s*(;|$)", entry))
    return frozenset(entry.partition(";")[0].strip() for entry in entries)


def _is_refused(media: str, refused: frozenset[str], by_wildcard: bool) -> bool:
    """Tells whether a type is ruled out. A range rules out only what `*/*` would allow, as the more specific wins."""
    bare = media.partition(";")[0].strip().lower()
    return bare in refused or (by_wildcard and f"{bare.partition('/')[0]}/*" in refused)


def _raw_media(port: Port) -> str:
    return NPY if port.type.is_tensor else media_of(port)


def accepted_encoding(request: web.BaseRequest, port: Port, default: Encoding) -> Encoding:
    accept = request.headers.get(hdrs.ACCEPT, "")
    if accept in ("", "*/*") and (default is not Encoding.RAW or has_raw_form(port)):
        return default
    refused = ruled_out(accept)
    for preferred in _preferences(accept):
        for encoding in [preferred] if preferred else (default, *_LABELS, Encoding.RAW):
            if (encoding is not Encoding.RAW or has_raw_form(port)) and not (
                refused and _is_refused(_LABELS.get(encoding) or _raw_media(port), refused, by_wildcard=not preferred)
            ):
                return encoding
    raise NotAcceptable(
        f"Output {quote(port.name)}, of type {port.type}, has no form that Accept allows. Accept {JSON} or {PORT_DATA}."
    )


def value_response(port: Port, body: bytes | File, encoding: Encoding) -> web.StreamResponse:
    if encoding is not Encoding.RAW:
        return body_response(body, JSON if encoding is Encoding.JSON else PORT_DATA)
    if port.type.raw == "text":
        return body_response(body, TEXT)
    by_suffix = media_for(body.suffix) if isinstance(body, File) and not port.media else None
    reply = body_response(body, by_suffix or _raw_media(port))
    reply.headers.update(SANDBOX_HEADERS)
    return reply


def wants_parts(request: web.BaseRequest) -> bool:
    """Returns True if the first thing that the client accepts is a multipart body."""
    return request.headers.get(hdrs.ACCEPT, "").partition(",")[0].strip().lower() == FORM_DATA


def parts_body(ports: Iterable[Port | None], rendered: Mapping[str, Any]) -> bytes | File:
    """Returns the multipart body for outputs that `to_parts` has rendered."""
    messages = (
        message
        for port in ports
        if port is not None and port.name in rendered
        for message in (rendered[port.name] if port.stream else [rendered[port.name]])
    )
    return join(part for message in messages for part in message)


def parts_response(body: bytes | File) -> web.StreamResponse:
    response = body_response(body, content_type_of(body))
    response.headers.update(SANDBOX_HEADERS)
    return response


def bare_body(port: Port, value: Any, encoding: Encoding) -> bytes | File:
    """Does what `write_value` does, but leaves a file on disk."""
    if type(value) is str or not isinstance(value, File) or encoding is Encoding.JSON:
        return write_value(port, value, encoding)
    return value if encoding is Encoding.RAW else strict_bytes(port, value)
