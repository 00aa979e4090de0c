"""Fills in the struct members that a sender has left out, from the defaults in the port's schema."""

from collections.abc import Callable, Mapping
from typing import Any

from aifu_server.model.datatypes.layouts import Array, Layout, Record
from aifu_server.model.datatypes.walk import Step, same


class Generated(dict[str, Any]):
    """Is the schema of a member whose default is made anew each time, and so is not published."""

    make: Callable[[], Any]
    """Returns the default's JSON form."""


def filler(layout: Layout, schema: Any, read: Callable[[Layout], Step] = lambda _: same) -> Step:
    """Builds a function that adds the defaults to a value. `read` builds the conversion from their JSON form."""
    if not isinstance(schema, Mapping):
        return same
    if isinstance(layout, Array):
        item = filler(layout.item, schema.get("items"), read)
        return same if item is same else lambda value: list(map(item, value)) if isinstance(value, list) else value
    if not isinstance(layout, Record) or layout.variant or not isinstance(schema.get("properties"), Mapping):
        return same
    members = [(key, member, schema["properties"].get(key)) for key, member in layout.members]
    inner = {key: step for key, member, own in members if (step := filler(member, own, read)) is not same}
    defaults = [
        (key, read(member), own)
        for key, member, own in members
        if isinstance(own, Generated) or (isinstance(own, Mapping) and "default" in own)
    ]

    def fill(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        filled = value | {key: step(value[key]) for key, step in inner.items() if key in value}
        for key, convert, own in defaults:
            if key not in filled:
                filled[key] = convert(own.make() if isinstance(own, Generated) else own["default"])
        return filled

    return fill if inner or defaults else same
