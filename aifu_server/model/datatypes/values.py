"""Validates plain values. Each check returns a copy that shares nothing mutable with its argument."""

import struct
from array import array
from collections.abc import Callable
from typing import Any

import orjson

from aifu_server.model.datatypes import documents, tensors
from aifu_server.model.datatypes.files import File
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
)
from aifu_server.model.datatypes.walk import Fault, Step, each, expected, members, sized

_EXACT_FLOATS = 2**53


def checker(layout: Layout, special: Callable[[Layout], Step | None] = lambda _: None) -> Step:
    """Builds a layout's check, which gives number arrays as lists. `special` may replace the check of any part."""
    if step := special(layout):
        return step
    match layout:
        case Number():
            return number(layout)
        case Boolean():
            return boolean
        case String():
            return string
        case Json():
            return lambda value: orjson.loads(documents.dump(value))
        case AnyRank():
            return tensors.tensor
        case Opaque():
            return octets(None)
        case Array(item, length) if item == BYTE:
            return octets(length)
        case Array(Number() as item, length):
            pack = packer(item, length)
            return lambda value: pack(value).tolist()
        case Array(item, length):
            return each(checker(item, special), length)
        case Record():
            return members({key: checker(member, special) for key, member in layout.members}, variant=layout.variant)


def present(value: Any) -> Any:
    if value is None:
        raise Fault("null is not a message; leave the port out instead")
    return value


def boolean(value: Any) -> bool:
    if not isinstance(value, bool):
        raise expected("true or false", value)
    return value


def string(value: Any) -> str:
    if type(value) is not str:
        if not isinstance(value, str):
            raise expected("a string", value)
        value = str.__str__(value)
    if not value.isascii():
        utf8(value)
    return value  # type: ignore[no-any-return]


def utf8(value: Any) -> bytes:
    if not isinstance(value, str):
        raise expected("a string", value)
    try:
        return value.encode()
    except UnicodeEncodeError as error:
        raise Fault(f"character {error.start} is a lone surrogate, which UTF-8 cannot carry") from None


def from_utf8(data: bytes) -> str:
    try:
        return str(data, "utf-8")
    except UnicodeDecodeError as error:
        raise Fault("invalid UTF-8", offset=error.start) from None


def number(layout: Number) -> Step:
    low, high = layout.bounds
    rounded = struct.Struct(f"<{layout.packed_code}")

    def integer(value: Any) -> int:
        if type(value) is not int:
            whole = isinstance(value, float) and value.is_integer() and abs(value) <= _EXACT_FLOATS
            if isinstance(value, bool) or not (whole or isinstance(value, int)):
                raise expected("an integer", value)
            value = int(value)
        if not low <= value <= high:
            raise Fault(f"out of range; {layout.text} holds {low} to {high}")
        return value  # type: ignore[no-any-return]

    def real(value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, (float, int)):
            raise expected("a number", value)
        try:
            # Rounded now, so that a value is the same whether or not it has been through its bytes.
            return float(value) if layout.size == 8 else rounded.unpack(rounded.pack(float(value)))[0]
        except OverflowError:
            raise Fault(f"too large for {layout.text}") from None

    return real if layout.is_float else integer


def packer(item: Number, length: int | None) -> Callable[[Any], "array[Any]"]:
    """Builds a check that returns an `array.array` of numbers. One that is already right is not copied."""
    one_by_one = each(number(item))
    kinds = {int, float} if item.is_float else {int}
    low, high = item.bounds

    def pack(value: Any) -> "array[Any]":
        items = sized(value, length)
        if item.packed_code != item.code:
            return array(item.code, one_by_one(items))
        packed = items if isinstance(items, array) and items.typecode == item.code else None
        if packed is None and set(map(type, items)) <= kinds:
            try:
                # Not array() alone: it turns a float that is too large into infinity.
                packed = array(item.code, struct.pack(f"={len(items)}{item.code}", *items))
            except (struct.error, OverflowError):
                packed = None
        if packed is None or (item.size == 3 and packed and not low <= min(packed) <= max(packed) <= high):
            return array(item.code, one_by_one(items))
        return packed

    return pack


def octets(length: int | None) -> Step:
    pack = packer(BYTE, None)

    def check(value: Any) -> bytes:
        if type(value) is not bytes:
            if isinstance(value, File):
                value = value.whole()
            if not isinstance(value, (bytes, bytearray, memoryview, list, tuple, array)):
                raise expected("bytes", value)
            value = bytes(pack(value) if isinstance(value, (list, tuple, array)) else value)
        if length is not None and len(value) != length:
            raise Fault(f"expected {length} bytes, got {len(value)}")
        return value  # type: ignore[no-any-return]

    return check
