"""Turns a workflow's outputs into the envelopes that answer a call."""

import base64
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import count
from typing import Any

import orjson

from aifu_server.gateways.webgate.codes import Code, Failure
from aifu_server.gateways.webgate.config import AS_JSON, AS_STRING, Endpoint
from aifu_server.gateways.webgate.frames import BEGIN, CONTINUE, END, ONCE
from aifu_server.gateways.webgate.paths import ABSENT, get, put
from aifu_server.model.codec import to_file
from aifu_server.model.datatypes import read_json
from aifu_server.model.errors import Malformed
from aifu_server.model.graph import Port
from aifu_server.model.names import quote


class Answers:
    """Builds and numbers the response envelopes of one call. Each method returns JSON or raises `Failure`."""

    def __init__(self, endpoint: Endpoint, sid: str) -> None:
        self._endpoint = endpoint
        self._sid = sid
        self._numbers = count()

    def partial(self, source: Port, value: Any) -> bytes | None:
        """Returns the envelope for one streamed value, or None if the service does not expose its port."""
        outputs = self._endpoint.outputs
        data = [_data(_single(port), kind, value) if port.name == source.name else ABSENT for port, kind in outputs]
        if all(each is ABSENT for each in data):
            return None
        number = next(self._numbers)
        return self._envelope(data, CONTINUE if number else BEGIN, number)

    def last(self, outputs: Mapping[str, Any], session: bool) -> bytes:
        data = [self._final(port, kind, outputs.get(port.name), session) for port, kind in self._endpoint.outputs]
        return self._envelope(data, END if session else ONCE, next(self._numbers))

    def _final(self, port: Port, kind: int, output: Any, session: bool) -> Any:
        if port.stream and self._endpoint.appends:
            if session:
                return ABSENT if kind == AS_JSON else ""
            return _data(port, kind, output or [])
        if port.stream:
            output = output[-1] if output else None
        return ABSENT if output is None else _data(_single(port), kind, output)

    def _envelope(self, data: list[Any], status: int, number: int) -> bytes:
        short = [({} if each is ABSENT else {"data": each}) | {"status": status} for each in data]
        full = [
            item | {"data_id": port.name, "frame_id": number, "frame_index": number, "data_type": kind}
            for item, (port, kind) in zip(short, self._endpoint.outputs, strict=True)
        ]
        mapped: Any = {}
        for dst, src in self._endpoint.response_rules:
            # An item that is copied whole shows only its data and its status.
            if (value := get(full if len(src) > 1 else short, src)) is not ABSENT:
                mapped = put(mapped, dst, value)
        return orjson.dumps({"code": 0, "message": "success", "sid": self._sid, "data": mapped})


def _single(port: Port) -> Port:
    return replace(port, stream=False)


def _data(port: Port, kind: int, output: Any) -> Any:
    content = to_file(port, output)
    if kind == AS_STRING:
        try:
            return content.decode()
        except UnicodeDecodeError:
            raise Failure(Code.BAD_RESULT, f"Output {quote(port.name)} is not UTF-8. It needs data_type 2.") from None
    if kind == AS_JSON:
        with suppress(Malformed):
            return read_json(content)
    return base64.b64encode(content).decode()
