"""Encodes the bodies of requests."""

import io
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import aiohttp
import orjson

from aifu_server.client.errors import Invalid
from aifu_server.client.ports import on_port
from aifu_server.model.graph import Port

PORT_DATA = "MPAI/port-data"

_BASE64_BYTES = 1 << 16


class Body(NamedTuple):
    """Holds a request's bytes and their media type."""

    data: bytes
    media: str


def json_body(fields: Mapping[str, Any]) -> Body:
    try:
        return Body(orjson.dumps(fields), "application/json")
    except orjson.JSONEncodeError as error:
        raise Invalid(f"An argument cannot be sent as JSON. {error}.") from None


def port_body(port: Port, plain: Any) -> Body:
    return Body(port.type.encode(plain), PORT_DATA)


def json_inputs(inputs: Mapping[Port, Any]) -> dict[str, Any]:
    return {port.name: on_port(port, port.type.to_json, value) for port, value in inputs.items()}


async def exchange_body(inputs: Mapping[Port, Any]) -> Body:
    """Encodes inputs as JSON, or as multipart if they hold NaN or large bytes, which base64 would inflate."""
    if not any(isinstance(value, bytes) and len(value) > _BASE64_BYTES for value in inputs.values()):
        with suppress(Invalid):
            return json_body({"inputs": json_inputs(inputs)})
    parts = aiohttp.MultipartWriter("form-data")
    for port, value in inputs.items():
        part = parts.append(io.BytesIO(port.type.encode(value)), {"Content-Type": PORT_DATA})
        part.set_content_disposition("form-data", quote_fields=False, name=port.name)
    return Body(await parts.as_bytes(), parts.content_type)
