"""Decides which types can be connected, and builds the functions that convert plain values between them."""

import re
from typing import Any

from aifu_server.model.datatypes import binary, jsonform, tensors, values
from aifu_server.model.datatypes.datatype import DataType
from aifu_server.model.datatypes.layouts import (
    BYTES,
    JSON,
    AnyRank,
    Array,
    Boolean,
    Json,
    Layout,
    Number,
    Object,
    Record,
    String,
    holds_bytes,
)
from aifu_server.model.datatypes.walk import Fault, Step, chain, each, members, same
from aifu_server.model.names import fold, quote

_FULL_OF_BASIC = {"OSD-BTO": "OSD-TXO", "OSD-BSO": "OSD-SPO", "OSD-BVO": "OSD-VIO", "OSD-BAO": "OSD-AUO"}
_BASIC = re.compile(f"^({'|'.join(_FULL_OF_BASIC)})(?=-V)")


class Mismatch(ValueError):
    """No channel can join these two types."""


def same_kind(a: DataType, b: DataType) -> bool:
    """Returns whether two types share a name. MPAI's basic and full version of a type count as one."""
    return a.text == b.text or not set(map(_kind, a.names)).isdisjoint(map(_kind, b.names))


def conversion(source: DataType, target: DataType, *, declared: bool = False) -> Step | None:
    """Returns a channel's converter, or None if none is needed. Raises `Mismatch` if the types cannot be connected.

    `declared` allows looser conversions, for a type that a description declares. The converter raises `Malformed`.
    """
    if source == target or (source.is_json and target.is_json and same_kind(source, target)):
        return None
    try:
        step = adapter(source.layout, target.layout, declared)
    except Mismatch:
        if not same_kind(source, target):
            raise Mismatch(f"{quote(source.text)} does not fit {quote(target.text)}") from None
        # Both lists of accepted types share a type but start with different ones, so the bytes are reinterpreted.
        step = chain(binary.encoder(source.layout), binary.decoder(target.layout))
    if step is same:
        return None

    def convert(plain: Any) -> Any:
        try:
            return values.present(step(plain))
        except Fault as fault:
            raise fault.malformed(target.text) from None

    return convert


def adapter(source: Layout, target: Layout, lenient: bool) -> Step:
    """Returns a converter that raises `Fault`, or `same` if none is needed. Raises `Mismatch` if none exists."""
    if source.text == target.text:
        return same
    match source, target:
        case (Object(), _) | (_, Object()):
            raise Mismatch
        case AnyRank(), Array() if _of_numbers(target, lenient):
            return chain(tensors.Tensor.tolist, values.checker(target))
        case Array(), AnyRank() if _of_numbers(source, lenient):
            return _to_tensor
        case Json(), Json() if JSON in (source, target) or _kind(source.text) == _kind(target.text):
            return same
        case Record(), Record() if source.variant == target.variant and len(source.members) == len(target.members):
            return _records(source, target, lenient)
        case Array(Number()), Array(Number()) if lenient:
            return _arrays(source, target, lenient, values.checker(target))
        case Array(), Array() if lenient or source.length == target.length:
            return _arrays(source, target, lenient)
    if not lenient:
        raise Mismatch
    return _across_kinds(source, target)


def _of_numbers(layout: Layout, lenient: bool) -> bool:
    """Returns True for an array of numbers or booleans, of any depth. Plain bytes count only if `lenient`."""
    if layout == BYTES:
        return lenient
    while isinstance(layout, Array):
        layout = layout.item
    return isinstance(layout, Number | Boolean)


def _to_tensor(value: Any) -> tensors.Tensor:
    def lists(part: Any) -> Any:
        return [lists(row) for row in part] if len(part) and not isinstance(part[0], int | float) else list(part)

    return value if isinstance(value, tensors.Tensor) else tensors.from_lists(lists(value))


def _across_kinds(source: Layout, target: Layout) -> Step:
    match source, target:
        case Number(), Number():
            return values.number(target)
        case String() | Json(), _ if holds_bytes(target):
            return chain(binary.encoder(source), values.checker(target))
        case _, String() | Json() if holds_bytes(source):
            return binary.decoder(target)
        case (String(), Json("json")) | (Json("json"), String()):
            return chain(binary.encoder(source), binary.decoder(target))
        case (Json(), Array() | Record()) | (Json("json"), _):
            return jsonform.reader(target)
        case (Array() | Record(), Json()) | (_, Json("json")):
            return jsonform.writer(source)
    # What is left is an opaque type, which fits whatever uint8[] fits.
    if holds_bytes(source) and not isinstance(source, Array):
        return adapter(BYTES, target, lenient=True)
    if holds_bytes(target) and not isinstance(target, Array):
        return adapter(source, BYTES, lenient=True)
    raise Mismatch


def _arrays(source: Array, target: Array, lenient: bool, whole_array: Step | None = None) -> Step:
    if source.length and target.length and source.length != target.length:
        raise Mismatch
    item = adapter(source.item, target.item, lenient)
    if item is same and target.length in (None, source.length):
        return same
    if whole_array:
        return whole_array
    walk = each(item, target.length)
    return chain(walk, bytes) if holds_bytes(target) else walk


def _records(source: Record, target: Record, lenient: bool) -> Step:
    """Returns a converter that pairs members by name if all the names match, and otherwise by position."""
    by_name = {fold(key): (key, layout) for key, layout in target.members}
    names = [fold(key) for key, _ in source.members]
    named = len(by_name) == len(names) and by_name.keys() == set(names)
    partners = [by_name[name] for name in names] if named else target.members
    steps, renamed = {}, {}
    for (key, layout), (new_key, new_layout) in zip(source.members, partners, strict=True):
        steps[key], renamed[key] = adapter(layout, new_layout, lenient), new_key
    if all(step is same and renamed[key] == key for key, step in steps.items()):
        return same
    walk = members(steps, variant=source.variant)
    return lambda value: {renamed[key]: member for key, member in walk(value).items()}


def _kind(name: str) -> str:
    return _BASIC.sub(lambda found: _FULL_OF_BASIC[found[0]], name) if name.startswith("OSD-B") else name
