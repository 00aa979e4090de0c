"""Converts plain values to and from their JSON form, and gives that form's JSON Schema."""

import binascii
import math
import re
from functools import lru_cache
from typing import Any

from aifu_server.model.datatypes import documents, tensors, values
from aifu_server.model.datatypes.layouts import (
    BYTE,
    AnyRank,
    Array,
    Boolean,
    Json,
    Layout,
    Number,
    Opaque,
    Record,
    String,
    holds_bytes,
)
from aifu_server.model.datatypes.walk import Fault, Step, chain, each, expected

_each_finite = each(documents.finite)
_ESCAPE = re.compile(rb"%([0-9A-Fa-f]{2})")


@lru_cache(maxsize=1024)
def reader(layout: Layout) -> Step:
    return values.checker(layout, _reading)


@lru_cache(maxsize=1024)
def writer(layout: Layout) -> Step:
    return values.checker(layout, _writing)


def _reading(layout: Layout) -> Step | None:
    return chain(_from_base64, values.checker(layout)) if holds_bytes(layout) else _both_directions(layout)


def _writing(layout: Layout) -> Step | None:
    if isinstance(layout, AnyRank):
        return nested_lists
    return chain(values.checker(layout), _to_base64) if holds_bytes(layout) else _both_directions(layout)


def _both_directions(layout: Layout) -> Step | None:
    match layout:
        case Json():
            return _writable
        case Number(is_float=True):
            return chain(values.checker(layout), documents.finite)
        case Array(Number(is_float=True)):
            return chain(values.checker(layout), _all_finite)
    return None


def nested_lists(value: Any) -> Any:
    """Returns the JSON form of a tensor."""
    lists = tensors.tensor(value).tolist()
    documents.dump(lists)  # refuses NaN
    return lists


def _writable(value: Any) -> Any:
    documents.dump(value)
    return value


def _all_finite(numbers: list[float]) -> Any:
    return numbers if math.isfinite(sum(numbers)) else _each_finite(numbers)


def _to_base64(data: bytes) -> str:
    return binascii.b2a_base64(data, newline=False).decode()


def _from_base64(value: Any) -> Any:
    if isinstance(value, list):
        return value
    if not isinstance(value, str):
        raise expected("a base64 string", value)
    if value.startswith("data:"):
        head, _, value = value.partition(",")
        if not head.lower().endswith(";base64"):
            return _ESCAPE.sub(lambda found: binascii.a2b_hex(found[1]), values.utf8(value))
    try:
        # The `base64` command breaks its lines.
        return binascii.a2b_base64(value.replace("\n", "").replace("\r", ""), strict_mode=True)
    except ValueError:
        raise Fault("bytes in JSON are standard base64, with padding, or a data: URL") from None


def schema(layout: Layout) -> dict[str, Any]:
    match layout:
        case Number() if layout.is_float:
            return {"type": "number"}
        case Number(bounds=(low, high)):
            return {"type": "integer", "minimum": low, "maximum": high}
        case Boolean() | String():
            return {"type": layout.text}
        case Json():
            return {}
        case AnyRank():
            return {"type": ["array", "number", "boolean"], "items": {}}
        case Opaque():
            return {"type": "string", "contentEncoding": "base64"}
        case Array(item, length) if item == BYTE:
            characters = length and (length + 2) // 3 * 4
            limits = {"minLength": characters, "maxLength": characters} if length else {}
            return {"type": "string", "contentEncoding": "base64", **limits}
        case Array(item, length):
            limits = {"minItems": length, "maxItems": length} if length else {}
            return {"type": "array", "items": schema(item), **limits}
        case Record():
            properties = {key: schema(member) for key, member in layout.members}
            needed = {"minProperties": 1, "maxProperties": 1} if layout.variant else {"required": list(properties)}
            return {"type": "object", "properties": properties, "additionalProperties": False, **needed}
