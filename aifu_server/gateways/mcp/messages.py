"""Reads a JSON-RPC message, tells its era, and checks what the modern era demands of each request."""

import base64
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from typing import Any

from aifu_server.model.datatypes import read_json
from aifu_server.model.errors import Malformed
from aifu_server.model.names import quote

MODERN = "2026-07-28"
HANDSHAKE = ("2025-11-25", "2025-06-18", "2025-03-26")
"""These revisions open with `initialize`. The newest is first."""

PARSE_ERROR = -32700
INVALID_REQUEST = -32600
NO_METHOD = -32601
INVALID_PARAMS = -32602
INTERNAL_ERROR = -32603
_HEADER_MISMATCH = -32020
_UNKNOWN_VERSION = -32022

_VERSION = "io.modelcontextprotocol/protocolVersion"
_CAPABILITIES = "io.modelcontextprotocol/clientCapabilities"
_SERVER_INFO = "io.modelcontextprotocol/serverInfo"
_VERSION_HEADER = "MCP-Protocol-Version"
_LENIENT_BYTES = 1 << 20


@cache
def server_info() -> dict[str, str]:
    return {"name": "aifu", "version": version("aifu")}


@dataclass(slots=True)
class Request:
    """Holds a message that wants an answer."""

    id: str | int
    modern: bool = False

    def answer(self, result: dict[str, Any]) -> dict[str, Any]:
        if self.modern:
            result |= {"resultType": "complete", "_meta": {_SERVER_INFO: server_info()}}
        return {"jsonrpc": "2.0", "id": self.id, "result": result}


def read_message(body: bytes) -> dict[str, Any]:
    try:
        message = _parse(body)
    except Malformed as error:
        raise Malformed(error.detail, code=PARSE_ERROR) from None
    if not isinstance(message, dict):
        raise Malformed("The body must be one JSON-RPC message, and no batch.", code=INVALID_REQUEST)
    return message


def _parse(body: bytes) -> Any:
    try:
        return read_json(body)
    except Malformed:
        if len(body) > _LENIENT_BYTES:
            raise
        # An argument that fits no port, such as a 256-bit integer, is for the tool's result to name.
        with suppress(Malformed):
            return read_json(body, lenient=True)
        raise


def is_id(value: Any) -> bool:
    """Tells whether a value can be a request's id or a progress token, which are sent back as they came."""
    if type(value) is str:
        return value.isascii() or value == value.encode(errors="replace").decode()
    return type(value) is int and -(2**63) <= value < 2**64


def check_envelope(message: dict[str, Any]) -> None:
    is_response = "method" not in message and ("result" in message or "error" in message)
    if message.get("jsonrpc") != "2.0" or not (is_response or isinstance(message.get("method"), str)):
        raise Malformed('A message needs "jsonrpc": "2.0" and a `method`.', code=INVALID_REQUEST)
    if "id" in message and not is_response and not is_id(message["id"]):
        raise Malformed("A request's `id` must be a string or an integer.", code=INVALID_REQUEST)


def meta_of(params: Any) -> dict[str, Any]:
    meta = params.get("_meta") if isinstance(params, dict) else None
    return meta if isinstance(meta, dict) else {}


def is_modern(params: Any, headers: Mapping[str, str]) -> bool:
    return _VERSION in meta_of(params) or headers.get(_VERSION_HEADER, HANDSHAKE[0]) not in HANDSHAKE


def check_modern(method: str, params: Any, headers: Mapping[str, str]) -> None:
    meta = meta_of(params)
    if not isinstance(asked := meta.get(_VERSION), str) or not isinstance(meta.get(_CAPABILITIES), dict):
        raise Malformed(f"`params._meta` must have {_VERSION} and {_CAPABILITIES}.", code=INVALID_PARAMS)
    _check_header(headers, _VERSION_HEADER, asked)
    _check_header(headers, "Mcp-Method", method)
    if method == "tools/call" and isinstance(name := params.get("name"), str):
        _check_header(headers, "Mcp-Name", name, _decoded)
    if asked != MODERN:
        data = {"supported": [MODERN], "requested": asked.encode(errors="replace").decode()}
        advice = f"Use {MODERN}, or `initialize` for {', '.join(HANDSHAKE)}."
        raise Malformed(f"The version {quote(asked)} is unknown. {advice}", code=_UNKNOWN_VERSION, data=data)


def _check_header(headers: Mapping[str, str], name: str, value: str, decode: Callable[[str], Any] = str) -> None:
    if (given := headers.get(name)) is None or decode(given.strip()) != value:
        raise Malformed(f"The header {name} must be {quote(value)}, as in the body.", code=_HEADER_MISMATCH)


def _decoded(name: str) -> str | None:
    if not (name.startswith("=?base64?") and name.endswith("?=")):
        return name
    try:
        return base64.b64decode(name[9:-2], validate=True).decode()
    except ValueError:
        return None
