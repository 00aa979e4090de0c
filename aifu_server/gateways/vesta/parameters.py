"""A request's parameters: those of its query, over those of its body."""

import asyncio
from typing import Any
from urllib.parse import parse_qsl

from aiohttp import web

from aifu_server.gateways.vesta.settings import KEY
from aifu_server.model.errors import Malformed, TooLarge
from aifu_server.service.fields import read_fields
from aifu_server.web.bodies import JSON, Intake, read_body
from aifu_server.web.routing import Ask

_LIMIT = f"[{KEY}] max_body_bytes"


class Text(str):
    """A value of a query or a form, which has no type until its port is known."""


def _text(data: bytes) -> str:
    """Bytes that are not UTF-8 stay recognisable, so that a port refuses them rather than gets other text."""
    return data.decode("utf-8", "surrogateescape")


def _pairs(encoded: str) -> dict[str, Any]:
    """Of a repeated name, the first counts."""
    pairs = parse_qsl(encoded, keep_blank_values=True, errors="surrogateescape")
    return {name: Text(value) for name, value in reversed(pairs)}


def query(ask: Ask) -> dict[str, Any]:
    return _pairs(ask.request.raw_path.partition("?")[2])


async def submitted(ask: Ask, limit: int, takes_json: bool) -> dict[str, Any]:
    return await _of_body(ask, limit, takes_json) | query(ask)


async def _of_body(ask: Ask, limit: int, takes_json: bool) -> dict[str, Any]:
    media = ask.request.content_type
    if media == "multipart/form-data":
        return await _parts(ask, limit)
    body = await read_body(ask, limit, _LIMIT)
    if media == "application/x-www-form-urlencoded":
        return _pairs(_text(body))
    if media != JSON or not takes_json or not body:
        return {}
    return {name: value for name, value in read_fields(body).items() if value is not None}


async def _parts(ask: Ask, limit: int) -> dict[str, Any]:
    intake = Intake(ask, limit, _LIMIT)
    await intake.begin()
    try:
        form = await intake.step(ask.request.clone(client_max_size=limit).post)
    except web.HTTPRequestEntityTooLarge:
        raise TooLarge(f"The form is larger than {_LIMIT} allows.") from None
    except (ValueError, LookupError, AssertionError, RuntimeError):  # aiohttp's ways of saying so
        raise Malformed("The multipart form is broken. Check its boundary, and that its text is UTF-8.") from None
    fields: dict[str, Any] = {}
    for name, value in form.items():
        if isinstance(value, web.FileField):
            with value.file as file:
                value = await asyncio.to_thread(file.read)
        fields.setdefault(name, Text(value if isinstance(value, str) else _text(value)))
    return fields
