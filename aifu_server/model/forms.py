"""Converts between a port's value and the parts of a multipart body that bear its name."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from aifu_server.model.codec import (
    JSON,
    NPY,
    PORT_DATA,
    Encoding,
    decode,
    encoding_of,
    has_raw_form,
    header_safe,
    media_of,
    write_value,
)
from aifu_server.model.datatypes import DataType
from aifu_server.model.datatypes.files import File, MemoryFile, files_in
from aifu_server.model.datatypes.layouts import BYTES, AnyRank, Array, Boolean, Layout, Number, Record, holds_bytes
from aifu_server.model.datatypes.tensors import Tensor
from aifu_server.model.errors import Malformed, UnsupportedMedia
from aifu_server.model.graph import Port
from aifu_server.model.multipart import Head, Part

T = TypeVar("T")


def is_nested_vector(port: Port, value: Any) -> bool:
    """Tells whether an output for a vector is the JSON of an array with more axes, which a module may give."""
    return is_vector(port.type.layout) and isinstance(value, list) and bool(value) and isinstance(value[0], list)


def is_vector(layout: Layout) -> bool:
    return isinstance(layout, Array) and isinstance(layout.item, Number | Boolean) and layout.length is None


def is_binary(layout: Layout) -> bool:
    """Returns True for a layout with bytes or tensors in it, which JSON would inflate or change."""
    if holds_bytes(layout) or isinstance(layout, AnyRank):
        return True
    if isinstance(layout, Record):
        return any(is_binary(member) for _, member in layout.members)
    return isinstance(layout, Array) and is_binary(layout.item)


def item_port(port: Port) -> Port | None:
    """Returns a port for one item of a list, or None if the port takes no list."""
    layout, schema = port.type.layout, port.schema or {}
    if isinstance(layout, Array) and not holds_bytes(layout):
        return replace(port, type=DataType.of(layout.item), schema=schema.get("items"), any_rank=False)
    return replace(port, schema=None) if port.type.is_json and schema.get("type") == "array" else None


def gathered(port: Port, given: Sequence[T], read: Callable[[Port, T], Any], only_items: bool = False) -> Any:
    """Returns the value that one or more parts or parameters give. Several fill a list, and one may be all of it."""
    item, refusal = item_port(port), None
    if item is None and len(given) > 1:
        raise Malformed("It is given twice, but takes no list.")
    if item is None or (len(given) == 1 and not only_items):
        try:
            whole = read(port, given[0])
            if item is None or not port.type.is_json or isinstance(whole, list):
                return whole
        except (Malformed, UnsupportedMedia) as error:
            if item is None:
                raise
            refusal = error
    length = getattr(port.type.layout, "length", None)
    try:
        if length not in (None, len(given)):
            raise Malformed(f"It takes {length} items, not {len(given)}.")
        return [read(item, each) for each in given]
    except Malformed as error:
        raise refusal or error from None


def from_parts(port: Port, parts: Sequence[Part]) -> Any:
    """Returns the plain value that the parts of one name give, or raises `Malformed`."""
    (head, data), item = parts[0], item_port(port)
    holds_files = item is not None and (item.type.raw == "bytes" or item.type.is_tensor)
    is_file = head.filename is not None and encoding_of(head.content_type)[0] is Encoding.RAW
    return gathered(port, parts, _from_part, isinstance(data, File) or (holds_files and is_file))


def is_file_for(port: Port, head: Head) -> bool:
    """Returns True if the part is a file for a port that takes files, so that it need not pass through memory."""
    encoding = encoding_of(head.content_type)[0]
    as_it_is = head.filename is not None or (encoding is Encoding.RAW and port.type.layout == BYTES)
    return port.files and encoding is not Encoding.STRICT and as_it_is


def _from_part(port: Port, part: Part) -> Any:
    """Reads a part as raw if its port has a raw form, and else as JSON, unless its content type says otherwise."""
    head, data = part
    if isinstance(data, File):
        return data
    encoding, charset = encoding_of(head.content_type)
    if port.type.is_tensor:
        is_npy = head.filename is not None or head.content_type.lower().startswith((NPY, "application/octet"))
        encoding = Encoding.JSON if encoding is Encoding.RAW and not is_npy else encoding
    elif encoding is not Encoding.STRICT and (head.filename is not None or encoding is Encoding.RAW):
        encoding = Encoding.RAW if port.type.raw else Encoding.JSON
    value = decode(port, data, encoding, charset)
    return MemoryFile(value) if port.files and type(value) is bytes else value


def to_parts(port: Port, value: Any) -> list[Part]:
    """Returns the parts for one message. `from_parts` reads them back."""
    files = files_in(value) if port.type.raw == "bytes" or not port.stream else []
    if files:
        media = header_safe(port.media) or "application/octet-stream"
        return [(Head(port.name, port.name + file.suffix, media), file) for file in files]
    if isinstance(value, Tensor) and not port.type.is_tensor:
        return [(Head(port.name, None, JSON), write_value(port, value, Encoding.JSON))]
    if has_raw_form(port) and port.type.raw != "text":
        media, name = (NPY, f"{port.name}.npy") if port.type.is_tensor else (media_of(port), port.name)
        return [(Head(port.name, name, media), write_value(port, value, Encoding.RAW))]
    return [(Head(port.name, None, JSON if port.type.is_json else PORT_DATA), port.type.encode(value))]
