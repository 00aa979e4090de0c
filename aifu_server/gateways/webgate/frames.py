"""Turns the envelopes that a client sends into a workflow's inputs."""

import binascii
from contextlib import suppress
from typing import Any

from aifu_server.gateways.webgate.codes import Code, Failure
from aifu_server.gateways.webgate.config import Endpoint
from aifu_server.gateways.webgate.paths import ABSENT, get, put
from aifu_server.gateways.webgate.schema import SchemaText
from aifu_server.model.codec import from_file, from_text, kind_of, read_fields
from aifu_server.model.datatypes import read_json
from aifu_server.model.errors import Malformed
from aifu_server.model.graph import Port
from aifu_server.model.ports import at_input, on_port, require_inputs

BEGIN, CONTINUE, END, ONCE = range(4)


class Input:
    """Collects the frames of one call. Its methods raise `Failure`, or `Malformed` for a value that fits no port."""

    def __init__(self, endpoint: Endpoint, app_id: str | None, limit: int, session: bool) -> None:
        self.size = 0
        self._endpoint = endpoint
        self._app_id = app_id
        self._limit = limit
        self._session = session
        self._first = True
        self._parameters: dict[str, Any] = {}
        self._payloads: dict[int, bytearray] = {}
        self._previous: dict[int, bytes] = {}
        self._open = {index for index, port in enumerate(endpoint.inputs) if not port.optional}
        """An optional port's item is waited for only once it has begun."""
        self._ended: set[int] = set()

    def add(self, frame: bytes) -> bool:
        """Takes one frame, and returns True if the input is now complete."""
        self.size += len(frame)
        if self.size > self._limit:
            raise Failure(Code.TOO_LARGE, f"The frames are over {self._limit} bytes together (max_input_bytes).")
        sent = _envelope(frame)
        request = self._endpoint.schema.read(sent, self._first)
        data = request.get("data")
        if not isinstance(data, dict | list):
            raise Failure(Code.BAD_PARAMETER, "$.data is required, as an object or an array.")
        if self._first:
            self._check_app(sent, request)
        items = self._items(data)
        statuses = self._statuses(data, items)
        self._keep_payloads(items, statuses)
        if self._first:
            self._keep_parameters(request.get("business"), items)
        self._first = False
        self._ended |= {index for index, status in statuses.items() if status >= END}
        self._open = (self._open | statuses.keys()) - self._ended
        return not self._open

    def values(self) -> list[Any]:
        ports, everything = self._endpoint.inputs, self._endpoint.workflow.graph.inputs
        values = {ports[index].name: _value(ports[index], bytes(data)) for index, data in self._payloads.items()}
        values |= self._parameters
        return require_inputs(everything, [values.get(port.name) for port in everything])

    def _check_app(self, sent: dict[str, Any], rewritten: dict[str, Any]) -> None:
        claimed = get(sent, ("common", "app_id"))
        if claimed is ABSENT:
            claimed = get(rewritten, ("common", "app_id"))
        if self._app_id is not None and claimed not in (ABSENT, self._app_id):
            raise Failure(Code.BAD_APP, "$.common.app_id must name the app whose key signed the request.")

    def _items(self, data: Any) -> list[dict[str, Any] | None]:
        """Returns a frame's item for each input, or None where it has none. Without inputs, there is one item."""
        items: Any = []
        for dst, src in self._endpoint.request_rules:
            if (value := get(data, src)) is not ABSENT:
                items = put(items, dst, value if dst or isinstance(value, list) else [value])
        count = len(self._endpoint.inputs) or 1
        items = [*items, *[None] * count][:count]
        for index, item in enumerate(items):
            if not isinstance(item, dict | None):
                raise Failure(Code.BAD_PARAMETER, f"Item {index} of $.data must be an object.")
        return list(items)

    def _statuses(self, data: Any, items: list[dict[str, Any] | None]) -> dict[int, int]:
        """Returns statuses by item. An absent item gets one only if the frame has a shared status, or has no items."""
        shared = data.get("status") if isinstance(data, dict) else None
        for_all = shared is not None or all(item is None for item in items)
        statuses = {
            index: _status(shared if (own := (item or {}).get("status")) is None else own)
            for index, item in enumerate(items)
            if item is not None or for_all
        }
        if self._session and (CONTINUE if self._first else BEGIN) in statuses.values():
            raise Failure(Code.OUT_OF_ORDER, "The first frame has status 0, later ones 1, and the last one 2.")
        return statuses

    def _keep_payloads(self, items: list[dict[str, Any] | None], statuses: dict[int, int]) -> None:
        payloads = {
            index: _decoded(index, item["data"])
            for index, item in enumerate(items[: len(self._endpoint.inputs)])
            if item and item.get("data") is not None
        }
        for index, payload in payloads.items():
            repeated = statuses[index] >= END and payload == self._previous.get(index)
            if not (repeated and self._endpoint.drop_repeated_last):
                self._payloads.setdefault(index, bytearray()).extend(payload)
        self._previous = payloads

    def _keep_parameters(self, business: Any, items: list[dict[str, Any] | None]) -> None:
        if not isinstance(business, dict | None):
            raise Failure(Code.BAD_PARAMETER, "$.business must be an object.")
        for key, port in self._endpoint.business.items():
            given = get(business, (key,)) if isinstance(key, str) else get(items, key)
            if given is not ABSENT and given is not None:
                self._parameters[port.name] = _parameter(port, given)


def _envelope(frame: bytes) -> dict[str, Any]:
    try:
        return read_fields(frame)
    except Malformed as error:
        raise Failure(Code.NOT_JSON, error.detail) from None


def _status(given: Any) -> int:
    if given is None:
        return ONCE
    if isinstance(given, SchemaText) and given in ("0", "1", "2", "3"):
        return int(given)
    if isinstance(given, bool) or given not in (BEGIN, CONTINUE, END, ONCE):
        raise Failure(Code.BAD_PARAMETER, "$.data.status must be 0, 1, 2 or 3, as must each item's status.")
    return int(given)


def _decoded(index: int, text: Any) -> bytes:
    with suppress(ValueError, TypeError):
        payload = binascii.a2b_base64(text, strict_mode=True)
        if len(text) == (len(payload) + 2) // 3 * 4:  # before Python 3.12, strict mode lets spare padding pass
            return payload
    raise Failure(Code.NOT_BASE64, f"The data of item {index} must be standard base64, padded, with no line breaks.")


def _value(port: Port, data: bytes) -> Any:
    try:
        if kind_of(port) != "json":
            return from_file(port, data)
        parsed = read_json(data)
    except Malformed as error:
        raise Failure(Code.BAD_INPUT, at_input(port, error).detail) from None
    return None if parsed is None else on_port(port, port.from_json, parsed)


def _parameter(port: Port, given: Any) -> Any:
    """Converts a parameter. A string is tried as JSON first, except a client's string for a port of any JSON value."""
    if isinstance(given, str):
        if isinstance(given, SchemaText) or not port.type.is_json:
            with suppress(Malformed):
                return from_text(port, str(given))
        given = str(given)
    return on_port(port, port.from_json, given)
