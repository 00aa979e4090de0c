"""Encodes the bodies of requests."""

import asyncio
import io
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import aiohttp
import orjson
from aiohttp.abc import AbstractStreamWriter

from aifu_server.client.errors import Invalid
from aifu_server.client.ports import on_port
from aifu_server.model import multipart
from aifu_server.model.codec import BYTES, JSON, PORT_DATA
from aifu_server.model.datatypes.files import PIECE_BYTES, File, files_in
from aifu_server.model.datatypes.layouts import AnyRank, Array, Layout, Record
from aifu_server.model.datatypes.walk import footprint
from aifu_server.model.forms import is_binary, to_parts
from aifu_server.model.graph import Port

_BASE64_BYTES = 1 << 16


class _FilePayload(aiohttp.Payload):
    """Sends a file piece by piece, as often as it is asked to."""

    def __init__(self, file: File) -> None:
        super().__init__(file)
        self._size = file.size

    async def write(self, writer: AbstractStreamWriter) -> None:
        for start in range(0, self._value.size, PIECE_BYTES):
            await writer.write(await asyncio.to_thread(self._value.read, start, PIECE_BYTES))

    def decode(self, encoding: str = "utf-8", errors: str = "strict") -> str:
        return str(self._value.whole(), encoding, errors)


class Body(NamedTuple):
    """Holds a request's bytes and their media type."""

    data: bytes | File
    media: str
    filename: str | None = None

    def payload(self) -> Any:
        """Returns the bytes as aiohttp takes them for one request."""
        return _FilePayload(self.data) if isinstance(self.data, File) else io.BytesIO(self.data)

    @property
    def headers(self) -> dict[str, str]:
        named = {"Content-Disposition": f'attachment; filename="{self.filename}"'} if self.filename else {}
        return {"Content-Type": self.media, **named}


def json_body(fields: Mapping[str, Any]) -> Body:
    try:
        return Body(orjson.dumps(fields), JSON)
    except orjson.JSONEncodeError as error:
        raise Invalid(f"An argument cannot be sent as JSON. {error}.") from None


def port_body(port: Port, plain: Any) -> Body:
    if isinstance(plain, File):
        return Body(plain, BYTES, f"file{plain.suffix}")
    return Body(on_port(port, port.type.encode, plain), PORT_DATA)


def json_inputs(inputs: Mapping[Port, Any]) -> dict[str, Any]:
    return {port.name: on_port(port, port.type.to_json, value) for port, value in inputs.items()}


def needs_parts(inputs: Mapping[Port, Any]) -> bool:
    """Returns True if the inputs hold files, tensors or large bytes, which JSON would change or inflate."""
    return any(
        files_in(value) or _has_tensor(port.type.layout) or footprint(value) > _BASE64_BYTES
        for port, value in inputs.items()
        if is_binary(port.type.layout)
    )


def _has_tensor(layout: Layout) -> bool:
    if isinstance(layout, Record):
        return any(_has_tensor(member) for _, member in layout.members)
    return _has_tensor(layout.item) if isinstance(layout, Array) else isinstance(layout, AnyRank)


async def exchange_body(inputs: Mapping[Port, Any]) -> Body:
    """Encodes inputs as JSON, or as multipart if they need that or hold NaN."""
    if not needs_parts(inputs):
        with suppress(Invalid):
            return json_body({"inputs": json_inputs(inputs)})
    body = multipart.join(
        part for port, value in inputs.items() for part in on_port(port, partial(to_parts, port), value)
    )
    return Body(body, multipart.content_type_of(body))
