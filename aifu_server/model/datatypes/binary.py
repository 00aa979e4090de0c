"""Encodes and decodes port bytes: little-endian, packed, with a uint32 count before whatever varies in length."""

import struct
import sys
from array import array
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from aifu_server.model.datatypes import documents, tensors, values
from aifu_server.model.datatypes.layouts import (
    BYTE,
    COUNT_SIZE,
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
from aifu_server.model.datatypes.walk import MAX_PARTS, Fault, Step, chain, each, members, same

_LONGEST_LIST = 1024
"""Limits the arrays of numbers that decode to lists. Longer ones stay packed, in up to 32 times less memory."""
_SIGN_EXTENSION = bytes(0 if byte < 128 else 255 for byte in range(256))


@dataclass(slots=True)
class _Cursor:
    data: bytes
    offset: int = 0
    parts: int = 0

    def count(self, size: int, length: int | None) -> int:
        """Returns `length`, or reads a count. Raises `Fault` if so many items of `size` bytes cannot follow."""
        at = self.offset
        if length is None:
            self.offset += COUNT_SIZE
        left = len(self.data) - self.offset
        if left < 0:
            raise Fault(f"needs {COUNT_SIZE} bytes for a count, with {_bytes(left + COUNT_SIZE)} left", offset=at)
        count = length or int.from_bytes(self.data[at : self.offset], "little")
        if count * size > left:
            need = f"needs {_bytes(count * size)}" if length else "the little-endian uint32 count asks for too much"
            raise Fault(f"{need}, with {_bytes(left)} left", offset=at)
        return count


Write = Callable[[Any], bytes]
Read = Callable[[_Cursor], Any]


@lru_cache(maxsize=1024)
def encoder(layout: Layout) -> Write:
    match layout:
        case String():
            return values.utf8
        case Json():
            return chain(values.present, documents.dump)
        case AnyRank():
            return tensors.write_npy
        case _:
            return _writer(layout)


@lru_cache(maxsize=1024)
def decoder(layout: Layout) -> Step:
    match layout:
        case String():
            return values.from_utf8
        case Json():
            return _document
        case AnyRank():
            return tensors.read_npy
        case Opaque():
            return same
    read = _reader(layout)

    def decode(data: bytes) -> Any:
        cursor = _Cursor(data)
        value = read(cursor)
        if cursor.offset != len(data):
            raise Fault(f"{_bytes(len(data) - cursor.offset)} left over", offset=cursor.offset)
        return value

    return decode


def _document(data: bytes) -> Any:
    try:
        return values.present(documents.load(data))
    except Fault as fault:
        raise Fault(fault.reason, offset=fault.offset or 0) from None


def _writer(layout: Layout) -> Write:
    match layout:
        case Number() if layout.is_float:
            return chain(values.number(layout), struct.Struct(f"<{layout.packed_code}").pack)
        case Number(size=size, signed=signed):
            return chain(values.number(layout), lambda number: number.to_bytes(size, "little", signed=signed))
        case Boolean():
            return lambda value: b"\1" if values.boolean(value) else b"\0"
        case String():
            return _counted(values.utf8, None, bytes)
        case Json():
            return _counted(documents.dump, None, bytes)
        case AnyRank():
            return _counted(tensors.write_npy, None, bytes)
        case Opaque():
            return values.octets(None)
        case Array(item, length) if item == BYTE:
            return _counted(values.octets(length), length, bytes)
        case Array(Number() as number, length):
            return _counted(values.packer(number, length), length, lambda numbers: _pack(number, numbers))
        case Array(item, length):
            return _counted(each(_writer(item), length), length, b"".join)
        case Record():
            return _record_writer(layout)


def _counted(to_items: Step, length: int | None, join: Write) -> Write:
    def write(value: Any) -> bytes:
        items = to_items(value)
        if len(items) >> 8 * COUNT_SIZE:
            raise Fault("too long for a uint32 count")
        return join(items) if length else len(items).to_bytes(COUNT_SIZE, "little") + join(items)

    return write


def _record_writer(layout: Record) -> Write:
    walk = members({key: _writer(member) for key, member in layout.members}, variant=layout.variant)
    if not layout.variant:
        return lambda value: b"".join(walk(value).values())
    tags = {key: bytes([index]) for index, (key, _) in enumerate(layout.members)}
    return lambda value: b"".join(tags[key] + data for key, data in walk(value).items())


def _reader(layout: Layout) -> Read:
    match layout:
        case Number() if layout.is_float:
            unpack = struct.Struct(f"<{layout.packed_code}").unpack
            return _span_reader(layout.size, 1, lambda data: unpack(data)[0])
        case Number(size=size, signed=signed):
            return _span_reader(size, 1, lambda data: int.from_bytes(data, "little", signed=signed))
        case Boolean():
            return _span_reader(1, 1, _boolean)
        case String():
            return _span_reader(1, None, values.from_utf8)
        case Json():
            return _span_reader(1, None, documents.load)
        case AnyRank():
            return _span_reader(1, None, tensors.read_npy)
        case Opaque():
            raise AssertionError("an opaque type is never part of another")
        case Array(item, length) if item == BYTE:
            return _span_reader(1, length, bytes)
        case Array(Number() as number, length):
            return _span_reader(number.size, length, lambda data: _unpack(number, data))
        case Array():
            return _array_reader(layout)
        case Record():
            return _record_reader(layout)


def _span_reader(size: int, length: int | None, parse: Step) -> Read:
    def read(cursor: _Cursor) -> Any:
        count = cursor.count(size, length)
        start = cursor.offset
        cursor.offset += count * size
        try:
            return parse(cursor.data[start : cursor.offset])
        except Fault as fault:
            raise Fault(fault.reason, offset=start + (fault.offset or 0)) from None

    return read


def _array_reader(layout: Array) -> Read:
    read_item, size, parts = _reader(layout.item), layout.item.size, _parts(layout.item)

    def read(cursor: _Cursor) -> list[Any]:
        start = cursor.offset
        count = cursor.count(size, layout.length)
        cursor.parts += count * parts
        if cursor.parts > MAX_PARTS:
            raise Fault(f"more than {MAX_PARTS} items and members; send so much as arrays of numbers", offset=start)
        return [read_item(cursor) for _ in range(count)]

    return read


def _parts(layout: Layout) -> int:
    """Returns the most Python objects that one value decodes to, not counting the items of arrays."""
    if not isinstance(layout, Record):
        return 1
    parts = [_parts(member) for _, member in layout.members]
    return 1 + (max(parts) if layout.variant else sum(parts))


def _record_reader(layout: Record) -> Read:
    readers = [(key, _reader(member)) for key, member in layout.members]
    if not layout.variant:
        return lambda cursor: {key: read_member(cursor) for key, read_member in readers}
    read_tag = _reader(BYTE)

    def read(cursor: _Cursor) -> dict[str, Any]:
        tag = read_tag(cursor)
        if tag >= len(readers):
            raise Fault(f"the variant's tag must be 0 to {len(readers) - 1}", offset=cursor.offset - 1)
        key, read_member = readers[tag]
        return {key: read_member(cursor)}

    return read


def _boolean(data: bytes) -> bool:
    if data[0] > 1:
        raise Fault("a boolean is the byte 00 or 01")
    return data[0] == 1


def _pack(item: Number, numbers: "array[Any]") -> bytes:
    if item.packed_code != item.code:
        return struct.pack(f"<{len(numbers)}{item.packed_code}", *numbers)
    if sys.byteorder == "big":
        numbers = numbers[:]
        numbers.byteswap()
    if item.size != 3:
        return numbers.tobytes()
    wide = bytearray(numbers)
    del wide[3::4]
    return bytes(wide)


def _unpack(item: Number, data: bytes) -> "array[Any] | list[Any]":
    if item.packed_code != item.code:
        return list(struct.unpack(f"<{len(data) // item.size}{item.packed_code}", data))
    if item.size == 3:
        wide = bytearray(len(data) // 3 * 4)
        for place in range(3):
            wide[place::4] = data[place::3]
        if item.signed:
            wide[3::4] = data[2::3].translate(_SIGN_EXTENSION)
        data = bytes(wide)
    numbers = array(item.code, data)
    if sys.byteorder == "big":
        numbers.byteswap()
    return numbers if len(numbers) > _LONGEST_LIST else numbers.tolist()


def _bytes(count: int) -> str:
    return "1 byte" if count == 1 else f"{count} bytes"
