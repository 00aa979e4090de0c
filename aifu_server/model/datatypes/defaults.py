"""Fills in the struct members that a sender has left out, from the defaults in the port's schema."""

from collections.abc import Callable, Mapping
from typing import Any

from aifu_server.model.datatypes.layouts import Array, Layout, Record
from aifu_server.model.datatypes.walk import Fault, Step, footprint, same

_MOST_BYTES = 1 << 28
"""Limits what defaults add to one value, since a list of `{}` is far shorter than what it stands for."""


class Generated(dict[str, Any]):
    """Is the schema of a member whose default is made anew each time, and so is not published."""

    make: Callable[[], Any]
    """Returns the default's JSON form."""


def with_defaults(layout: Layout, schema: Any, value: Any, read: Callable[[Layout], Step] = lambda _: same) -> Any:
    """Returns the value with its missing members added. `read` builds the conversion from a default's JSON form."""
    room = _MOST_BYTES

    def default(layout: Layout, schema: Mapping[str, Any]) -> Any:
        nonlocal room
        made = schema.make() if isinstance(schema, Generated) else schema["default"]
        if (room := room - footprint(made) - 64) < 0:
            raise Fault("its defaults would make it too large; send fewer items")
        return read(layout)(made)

    def fill(layout: Layout, schema: Any, value: Any) -> Any:
        if not isinstance(schema, Mapping):
            return value
        if isinstance(layout, Array) and isinstance(value, list) and "{" in layout.text:
            return [fill(layout.item, schema.get("items"), item) for item in value]
        properties = schema.get("properties")
        if not (isinstance(layout, Record) and isinstance(value, dict) and isinstance(properties, Mapping)):
            return value
        filled = dict(value)
        for key, member in layout.members:
            own = properties.get(key)
            if key in value and isinstance(member, Array | Record):
                filled[key] = fill(member, own, value[key])
            elif key not in value and not layout.variant and _has_default(own):
                filled[key] = default(member, properties[key])
        return filled

    return fill(layout, schema, value)


def _has_default(schema: Any) -> bool:
    return isinstance(schema, Generated) or (isinstance(schema, Mapping) and "default" in schema)
