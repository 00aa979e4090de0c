"""Reads and writes JSON with orjson, and guards against the values that orjson would silently change."""

import codecs
import json
import math
from collections import deque
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import orjson

from aifu_server.model.datatypes.walk import MAX_PARTS, Fault, Step, expected
from aifu_server.model.errors import Malformed

VALUE_DEPTH = 128
"""Limits how deeply a value nests, and leaves room for the envelopes that it is sent in."""
_BODY_DEPTH = 192
_WRITABLE_DEPTH = 254
_DIGITS = bytes(ord("0") if byte in b"0123456789" else byte if byte == ord(".") else ord(" ") for byte in range(256))
"""Maps digits to 0 and all else but dots to spaces, so that a substring search finds long integers."""
_PIECE_BYTES = 1 << 16
_COSTS = {b",": 56, b":": 24, b"[": 64, b"{": 128}
"""About what each of these marks adds in orjson's tree and in Python's objects."""
_QUOTE_COST = 16
_NO_MARKS = bytes(set(range(256)) - set(b',:[{"'))
_LONG_NUMBER = b"0" * 19
_EXACT = orjson.OPT_PASSTHROUGH_DATACLASS  # dataclasses go through `default`, so that their floats are checked too


def read_json(data: bytes, *, lenient: bool = False) -> Any:
    """Parses a body, or raises `Malformed`. It refuses values that no port can hold, such as a 256-bit integer.

    `lenient` takes all valid JSON, UTF-16 too. It is for protocols that must name the field whose value is unfit.
    """
    try:
        return json.loads(data, parse_constant=int) if lenient else load(data, _BODY_DEPTH)  # `int` refuses NaN
    except Fault as fault:
        raise Malformed(f"Not valid JSON at offset {fault.offset}: {fault.reason}.") from None
    except (ValueError, RecursionError):
        raise Malformed("Not valid JSON.") from None


def load(data: bytes, depth: int = VALUE_DEPTH) -> Any:
    """Parses JSON that `dump` can write again unchanged. Raises `Fault` for any other."""
    document = data.removeprefix(codecs.BOM_UTF8)
    if len(document) > MAX_PARTS and _too_many_parts(document):
        raise Fault(f"more than {MAX_PARTS} arrays and objects; send so much as flat arrays", offset=0)
    try:
        value = orjson.loads(document)
    except orjson.JSONDecodeError as error:
        raise _syntax_fault(data, document, error) from None
    if _too_deep(value, document, depth):
        raise Fault(f"nested more than {depth} deep", offset=0)
    digits = document.translate(_DIGITS)
    if b" " + _LONG_NUMBER in digits or digits.startswith(_LONG_NUMBER):
        _refuse_long_integers(data)
    return value


def dump(value: Any, default: Step | None = None) -> bytes:
    """Serialises a value exactly, or raises `Fault`. `default` converts the values that JSON has no type for."""
    seen = [value]
    faults: list[Fault] = []

    def replace(unknown: Any) -> Any:
        try:
            if default is None:
                raise expected("a JSON value", unknown)
            seen.append(default(unknown))
        except Fault as fault:
            faults.append(fault)  # orjson swallows it
            raise
        return seen[-1]

    try:
        document = orjson.dumps(value, replace, _EXACT)
    except orjson.JSONEncodeError as error:
        if "key must be str" in str(error):
            raise Fault("JSON needs string keys; convert them, or annotate them, as in dict[int, float]") from None
        limits = f"valid Unicode, integers of at most 64 bits and nesting of at most {VALUE_DEPTH}"
        raise faults[0] if faults else Fault(f"JSON needs {limits}") from None
    if _too_deep(value, document, VALUE_DEPTH, default):
        raise Fault(f"nested more than {VALUE_DEPTH} deep")
    if b"null" in document:
        refuse_non_finite(seen)
    return document


def finite(number: float) -> float:
    if not math.isfinite(number):
        raise Fault("JSON has no NaN or infinity, which pass only as floats in MPAI/port-data")
    return number


def refuse_non_finite(pending: list[Any]) -> None:
    while pending:
        value = pending.pop()
        if isinstance(value, float):
            finite(value)
        elif isinstance(value, dict):
            pending.extend(value.values())
        elif isinstance(value, (list, tuple, set, frozenset, deque)):
            pending.extend(value)


def _too_many_parts(document: bytes) -> bool:
    """Counts the brackets outside strings, so that a huge document is refused before the uninterruptible parse."""
    if document.count(b"[") + document.count(b"{") <= MAX_PARTS:
        return False
    return sum(marks.count(b"[") + marks.count(b"{") for marks, _ in _punctuation(document)) > MAX_PARTS


def parsing_costs(document: bytes) -> Iterator[int]:
    """Estimates, piece by piece, the bytes of memory that parsing takes beyond the text itself."""
    commas = document.count(b",")
    if commas * _COSTS[b","] < len(document):  # mostly text, for which a closer look would change little
        yield commas * _COSTS[b","]
        return
    for marks, quotes in _punctuation(document):
        yield quotes * _QUOTE_COST + sum(cost * marks.count(mark) for mark, cost in _COSTS.items())


def _punctuation(document: bytes) -> Iterator[tuple[bytes, int]]:
    """Yields, for each piece of the document, the marks that stand outside strings, and the number of quotes."""
    plain = document.replace(b"\\\\", b"").replace(b'\\"', b"") if b"\\" in document else document
    before = 0
    for start in range(0, len(plain), _PIECE_BYTES):
        marks = plain[start : start + _PIECE_BYTES].translate(None, _NO_MARKS)
        spans, quotes = marks.replace(b'""', b"").split(b'"'), marks.count(b'"')
        yield b"".join(spans[before % 2 :: 2]), quotes
        before += quotes


def _too_deep(value: Any, document: bytes, depth: int, default: Step | None = None) -> bool:
    if len(document) <= depth or document.count(b"[") + document.count(b"{") <= depth:
        return False
    # Wraps the value so that orjson's own depth limit applies at `depth`. A walk in Python is far slower.
    for _ in range(_WRITABLE_DEPTH - depth):
        value = [value]
    try:
        orjson.dumps(value, default, _EXACT)
    except orjson.JSONEncodeError:
        return True
    return False


def _refuse_long_integers(data: bytes) -> None:
    """Raises `Fault` for an integer that orjson would round. A second parser tells it from digits in a string."""

    def check(digits: str) -> None:
        if len(digits) > 22 or not (-(2**63) <= int(digits) < 2**64 or _is_javascript_float(digits)):
            raise Fault("an integer exceeds 64 bits; send it as a string or a float", offset=data.find(digits.encode()))

    json.loads(data.decode("utf-8-sig"), parse_int=check)


def _is_javascript_float(digits: str) -> bool:
    """Tells whether JavaScript would write a float so: below 1e21, it pads the shortest digits with zeros."""
    return abs(float(digits)) < 1e21 and Decimal(repr(float(digits))) == Decimal(digits)


def _syntax_fault(data: bytes, document: bytes, error: orjson.JSONDecodeError) -> Fault:
    mark = len(data) - len(document)
    try:
        text = document.decode()
    except UnicodeDecodeError as invalid:
        return Fault("invalid UTF-8", offset=mark + invalid.start)
    offset = mark + len(text[: error.pos].encode())
    return Fault(f"{error.msg} (line {error.lineno}, column {error.colno})", offset=offset)
