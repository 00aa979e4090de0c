"""Converts between a port's plain value and a body, for every protocol. Faults in a body raise `Malformed`."""

import codecs
from collections.abc import Mapping, Sequence
from contextlib import suppress
from enum import Enum
from functools import lru_cache
from typing import Any, Literal

import orjson

from aifu_server.model.datatypes import read_json
from aifu_server.model.datatypes.layouts import COUNT_SIZE
from aifu_server.model.datatypes.tensors import MAGIC
from aifu_server.model.errors import Malformed, ModuleFailed, UnsupportedMedia
from aifu_server.model.graph import Port
from aifu_server.model.names import quote
from aifu_server.model.ports import at_input, port_named

JSON = "application/json"
TEXT = "text/plain; charset=utf-8"
BYTES = "application/octet-stream"
NPY = "application/x-npy"
PORT_DATA = "MPAI/port-data"

_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_CHARSETS = {"utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "ascii", "iso8859-1", "iso8859-15", "cp1252"}


class Encoding(Enum):
    """Says how a body holds a value: in the standard's strict bytes, as JSON, or as the text or bytes themselves."""

    STRICT = "strict"
    JSON = "json"
    RAW = "raw"


@lru_cache(maxsize=256)
def encoding_of(content_type: str) -> tuple[Encoding, str]:
    """Returns the encoding and the charset that a Content-Type names."""
    media, *parameters = (part.strip() for part in content_type.split(";"))
    named = {name.strip().lower(): value.strip(' "') for name, _, value in (each.partition("=") for each in parameters)}
    encodings = {PORT_DATA.lower(): Encoding.STRICT, JSON: Encoding.JSON}
    return encodings.get(media.lower().partition("+")[0], Encoding.RAW), named.get("charset", "utf-8")


def kind_of(port: Port) -> Literal["text", "bytes", "json"]:
    return port.type.raw or "json"


def has_raw_form(port: Port) -> bool:
    """Returns True if a body can be the value itself: text, bytes, or a tensor as a `.npy` file."""
    return bool(port.type.raw) or port.type.is_tensor


def file_encoding(port: Port) -> Encoding:
    """Returns the encoding that a file has for this port: raw for text and bytes, and JSON for all else."""
    return Encoding.RAW if port.type.raw else Encoding.JSON


def header_safe(text: str | None) -> str:
    """Returns the text if it can be a header's value, and else an empty string."""
    return text if text and text.isascii() and text.isprintable() else ""


def media_of(port: Port) -> str:
    """Returns the media type of a port's value as a file."""
    return (header_safe(port.media) or (TEXT if port.type.raw == "text" else BYTES)) if port.type.raw else JSON


def decode(port: Port, data: bytes, encoding: Encoding, charset: str = "utf-8") -> Any:
    """Returns a body's plain value. Raises `UnsupportedMedia` for an encoding that the port's type lacks."""
    datatype = port.type
    if encoding is not Encoding.RAW:
        return datatype.decode(data) if encoding is Encoding.STRICT else port.from_json(read_json(data))
    if datatype.is_tensor:
        return datatype.decode(data)
    if datatype.raw:
        return data if datatype.raw == "bytes" else _text(data, charset)
    raise UnsupportedMedia(
        f"Input {quote(port.name)} is of type {port.type}, which has no raw form. Send it as {JSON} or {PORT_DATA}."
    )


def read_value(port: Port, data: bytes, encoding: Encoding, charset: str = "utf-8") -> Any:
    """Does what `decode` does, and names the port in any fault."""
    try:
        return decode(port, data, encoding, charset)
    except Malformed as error:
        raise at_input(port, error) from None


def write_value(port: Port, value: Any, encoding: Encoding) -> bytes:
    """Returns a value's body. Raises `Malformed` if the encoding cannot hold it, as JSON cannot hold NaN."""
    if encoding is Encoding.JSON:
        return orjson.dumps(port.type.to_json(value))
    if port.type.raw != "bytes" or encoding is not Encoding.RAW:
        return port.type.encode(value)
    if type(value) is bytes:
        return value
    data = port.type.encode(value)
    return data if port.type.opaque else data[COUNT_SIZE:]


def unsendable(port: Port, error: Malformed) -> ModuleFailed:
    """Returns the error for an output value that cannot be encoded, which is the module's fault."""
    return ModuleFailed(f"The value for output {port.name!r} cannot be sent. {error.detail}", port=port.name)


def read_fields(body: bytes) -> dict[str, Any]:
    """Returns the fields of a JSON object. A value that fits no port is left for its port to refuse."""
    with suppress(Malformed):
        if isinstance(fields := read_json(body, lenient=True), dict):
            return fields
    raise Malformed("The body must be a JSON object.")


def from_text(port: Port, text: str) -> Any:
    """Reads the value of a query or a form field: text as it is, bytes as base64, and all else as JSON."""
    return port.from_json(text if port.type.raw else read_json(text.encode("utf-8", "surrogatepass")))


def from_file(port: Port, data: bytes) -> Any:
    return decode(port, data, Encoding.RAW if port.type.is_tensor and data.startswith(MAGIC) else file_encoding(port))


def as_json(port: Port, value: Any) -> Any:
    """Returns the JSON value of one message."""
    return port.type.to_json(value)


def to_json(port: Port, output: Any) -> Any:
    """Returns the JSON value of a whole output: an array for a stream, and None for a port that got nothing."""
    if output is None:
        return None
    return [port.type.to_json(item) for item in output] if port.stream else port.type.to_json(output)


def to_fields(fields: Mapping[str, str], ports: Sequence[Port], outputs: Mapping[str, Any]) -> dict[str, Any]:
    """Returns whole outputs as a JSON object. `fields` gives the name of each key's port."""
    return {field: to_json(port_named(ports, name, "output"), outputs.get(name)) for field, name in fields.items()}


def to_file(port: Port, output: Any) -> bytes:
    """Returns a whole output as a file: a stream of text or bytes is joined, and any other stream is a JSON array."""
    if not port.type.raw:
        return orjson.dumps(to_json(port, output))
    return b"".join(write_value(port, item, Encoding.RAW) for item in (output if port.stream else [output]))


def _text(data: bytes, charset: str) -> str:
    """Decodes text, without the byte order mark that some editors save."""
    if data.startswith(_UTF16_MARKS) and charset.lower() == "utf-8":
        charset = "utf-16"
    try:
        if charset != "utf-8" and codecs.lookup(charset).name not in _CHARSETS:
            raise LookupError
        return data.decode(charset).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        raise Malformed(f"The string is not valid {charset} at offset {error.start}.") from None
    except (LookupError, ValueError):
        raise UnsupportedMedia(f"The charset {quote(charset)} is not supported. Send UTF-8.") from None
