"""Provides the combinators from which codecs, converters and bindings build their walks over a value."""

import sys
from array import array
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

from aifu_server.model.errors import Malformed
from aifu_server.model.names import quote

Step = Callable[[Any], Any]

MAX_PARTS = 2**22
"""Limits the objects in one message. Its size alone does not: a struct of one byte takes 200 in memory."""

_KINDS = {
    type(None): "null",
    bool: "a boolean",
    int: "an integer",
    float: "a float",
    str: "a string",
    bytes: "bytes",
    list: "a list",
    dict: "an object",
}

_MANY_PARTS = 20_000
_SAMPLED_DEPTH = 4
_SAMPLED_FIELDS = 8
_SCALARS = frozenset({str, bytes, int, float, bool, type(None)})


class Fault(Exception):
    """A value does not fit its type. `reason` never quotes the value, and each enclosing level adds to `path`."""

    def __init__(self, reason: str, *, path: str = "", offset: int | None = None) -> None:
        self.reason = reason
        self.path = path
        self.offset = offset

    def within(self, place: str | int) -> "Fault":
        self.path = (f"[{place}]" if isinstance(place, int) else f".{place}") + self.path
        return self

    def malformed(self, type_text: str) -> Malformed:
        place = f"${self.path}" if self.offset is None else f"offset {self.offset}"
        return Malformed(f"Not a valid {quote(type_text)} at {place}: {self.reason}.")


def expected(what: str, value: object) -> Fault:
    return Fault(f"expected {what}, got {_KINDS.get(type(value)) or f'a value of type {type(value).__name__}'}")


def same(value: Any) -> Any:
    return value


def chain(first: Step, second: Step) -> Step:
    if first is same or second is same:
        return second if first is same else first
    return lambda value: second(first(value))


def sized(value: Any, length: int | None) -> Sequence[Any]:
    if not isinstance(value, (list, tuple, array, bytes)):
        raise expected("a list", value)
    if length is not None and len(value) != length:
        raise Fault(f"expected {length} items, got {len(value)}")
    return value


def each(step: Step, length: int | None = None) -> Step:
    """Builds a function that applies `step` to each item of an array, and returns a new list."""

    def walk(value: Any) -> list[Any]:
        items = sized(value, length)
        done: list[Any] = []
        try:
            for item in items:
                done.append(step(item))
        except Fault as fault:
            raise fault.within(len(done)) from None
        return done

    return walk


def members(steps: Mapping[str, Step], *, variant: bool = False) -> Step:
    """Builds a function that applies each member's step to a struct or a variant, and returns a new dict."""

    def walk(value: Any) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise expected("an object", value)
        if variant:
            if len(value) != 1 or not value.keys() <= steps.keys():
                raise Fault(f"expected exactly one of the members {_listed(steps)}")
        elif value.keys() != steps.keys():
            if missing := [key for key in steps if key not in value]:
                raise Fault(f"missing {_listed(missing)}")
            raise Fault(f"an unknown member; the only ones are {_listed(steps)}")
        done = {}
        for key in value if variant else steps:
            try:
                done[key] = steps[key](value[key])
            except Fault as fault:
                raise fault.within(key) from None
        return done

    return walk


def has_many_parts(value: Any) -> bool:
    """Tells whether converting a value may hold the event loop for more than some milliseconds. It only samples."""
    return type(value) not in _SCALARS and _parts(value, _SAMPLED_DEPTH) > _MANY_PARTS


def _parts(value: Any, depth: int) -> int:
    if type(value) in _SCALARS or not depth:
        return 0
    sampled = 1 if isinstance(value, list) else _SAMPLED_FIELDS  # a list's items are alike, and fields are not
    if not isinstance(value, list | tuple):
        value = (value if isinstance(value, dict) else getattr(value, "__dict__", {})).values()
    sample = [1 + _parts(each, depth - 1) for each in islice(value, sampled)]
    return len(value) * sum(sample) // max(len(sample), 1)


def footprint(value: Any) -> int:
    """Estimates the bytes of memory that a plain value takes, with its contents."""
    size = sys.getsizeof(value)
    if type(value) in _SCALARS:
        return size
    if isinstance(value, dict):
        return size + sum(map(footprint, value.values()))
    if isinstance(value, (list, tuple)):
        numbers = value and isinstance(value[0], (int, float)) and isinstance(value[-1], (int, float))
        return size + (len(value) * sys.getsizeof(value[0]) if numbers else sum(map(footprint, value)))
    return size


def _listed(keys: Iterable[str]) -> str:
    return ", ".join(map(quote, keys))
