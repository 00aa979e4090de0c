"""Maps another protocol's fields to ports. A port's kind is text, bytes, or JSON for every other type."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import orjson

from aifu_server.model.datatypes import read_json
from aifu_server.model.errors import Malformed
from aifu_server.model.graph import Port
from aifu_server.security.outbound import Outbound
from aifu_server.service.ports import port_named


def kind_of(port: Port) -> Literal["text", "bytes", "json"]:
    return port.type.raw or "json"


def read_fields(body: bytes) -> dict[str, Any]:
    """A JSON object. What is valid JSON but fits no port, such as a huge integer, is left for its port to refuse."""
    try:
        fields = json.loads(body, parse_constant=int)  # which refuses NaN and Infinity
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        raise Malformed("The body must be a JSON object.")
    return fields


def checked_url(outbound: Outbound, given: object) -> str:
    """A client's value that should be a URL. Raises `Malformed` or `Refused`."""
    if not (isinstance(given, str) and given.isprintable()):
        raise Malformed("It must be a URL, as a string.")
    outbound.check(given)
    return str(given)


def from_text(port: Port, text: str) -> Any:
    """A query's or a form's value: text as it is, bytes as base64, anything else as JSON. Raises `Malformed`."""
    return port.type.from_json(text if port.type.raw else read_json(text.encode("utf-8", "surrogatepass")))


def from_file(port: Port, data: bytes) -> Any:
    """A file's content: bytes as they are, text as UTF-8, anything else as JSON. Raises `Malformed`."""
    if kind_of(port) != "text":
        return data if port.type.raw else port.type.from_json(read_json(data))
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        raise Malformed(f"The text is not valid UTF-8 at offset {error.start}.") from None


def to_json(port: Port, output: Any) -> Any:
    """Of a job's output: bytes as base64, an array for a stream, None for a port that got nothing."""
    if output is None:
        return None
    return [port.type.to_json(item) for item in output] if port.stream else port.type.to_json(output)


def to_fields(fields: Mapping[str, str], ports: Sequence[Port], outputs: Mapping[str, Any]) -> dict[str, Any]:
    """A job's outputs as a JSON object. `fields` gives the name of each key's port."""
    return {field: to_json(port_named(ports, name, "output"), outputs.get(name)) for field, name in fields.items()}


def to_file(port: Port, output: Any) -> bytes:
    """Of a job's output: a stream of text or bytes is joined, and one of JSON is an array."""
    if kind_of(port) == "json":
        return orjson.dumps(to_json(port, output))
    items: Sequence[Any] = output if port.stream else [output]
    return b"".join(item.encode() if isinstance(item, str) else item for item in items)
