"""Reads a request's parameters from its query and its body. The query wins where both have one."""

from functools import partial
from typing import Any
from urllib.parse import parse_qsl

from aiohttp import hdrs

from aifu_server.concurrency.offload import offload
from aifu_server.gateways.vesta.settings import KEY
from aifu_server.model.codec import JSON, Encoding, encoding_of, read_fields, read_value
from aifu_server.model.datatypes import parse_type
from aifu_server.model.graph import Port
from aifu_server.model.multipart import Head, split
from aifu_server.web.http.bodies import read_body
from aifu_server.web.http.routing import RequestContext

_LIMIT = f"[{KEY}] max_body_bytes"
_STRING = parse_type("string")


class Text(str):
    """Marks a value from a query or a form field, which is parsed once its port is known."""


def _text(data: bytes) -> str:
    """Decodes UTF-8, and keeps invalid bytes as surrogates, so that a port refuses them and gets no altered text."""
    return data.decode("utf-8", "surrogateescape")


def _pairs(encoded: str) -> dict[str, Any]:
    """Parses URL-encoded parameters. If a name is repeated, its first value is used."""
    pairs = parse_qsl(encoded, keep_blank_values=True, errors="surrogateescape")
    return {name: Text(value) for name, value in reversed(pairs)}


def query(ctx: RequestContext) -> dict[str, Any]:
    return _pairs(ctx.request.raw_path.partition("?")[2])


async def submitted(ctx: RequestContext, limit: int, takes_json: bool) -> dict[str, Any]:
    return await _of_body(ctx, limit, takes_json) | query(ctx)


async def _of_body(ctx: RequestContext, limit: int, takes_json: bool) -> dict[str, Any]:
    media = ctx.request.content_type
    body = await read_body(ctx, limit, _LIMIT)
    if media == "multipart/form-data":
        return await offload(len(body), partial(_parts, body, ctx.request.headers[hdrs.CONTENT_TYPE]))
    if media == "application/x-www-form-urlencoded":
        return await offload(len(body), partial(_pairs, _text(body)))
    if media != JSON or not takes_json or not body:
        return {}
    return {name: value for name, value in read_fields(body).items() if value is not None}


def _parts(body: bytes, content_type: str) -> dict[str, Any]:
    """Parses multipart parameters. If a name is repeated, its first value is used."""
    return {head.name: Text(_part_text(head, data)) for head, data in reversed(split(body, content_type))}


def _part_text(head: Head, data: bytes) -> str:
    """Decodes a text field by its charset. A file's bytes stay as they are."""
    if head.filename is not None or not (head.content_type or "text/").lower().startswith("text/"):
        return _text(data)
    return str(read_value(Port(head.name, _STRING), data, Encoding.RAW, encoding_of(head.content_type)[1]))
