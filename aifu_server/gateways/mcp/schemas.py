"""Joins the schemas of ports into one. A client compiles them all at once, so one bad schema would lose every tool."""

from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any

from aifu_server.model.graph import Port

Schema = dict[str, Any]

_DEFS = "#/$defs/"
_BY_NAME = {"properties", "patternProperties", "dependentSchemas", "definitions", "$defs"}
_DATA = {"const", "default", "enum", "examples"}
_DROPPED = frozenset({"$id", "$schema", "$anchor", "discriminator"})
_DROPPED_FROM_OUTPUTS = _DROPPED | {"format", "pattern"}
"""Clients check results by their own rules for these, which refuse a time without a zone and Python's expressions."""


def object_schema(ports: Sequence[Port], outputs: bool) -> Schema:
    """Returns the schema of an object with a property for each port. It requires no output, as any may be skipped."""
    definitions: dict[str, Schema] = {}
    properties = {}
    for port in ports:
        schema = _moved(_own_schema(port, outputs), definitions, _DROPPED_FROM_OUTPUTS if outputs else _DROPPED)
        properties[port.name] = {"type": "array", "items": schema} if outputs and port.stream else schema
    required = [] if outputs else [port.name for port in ports if not port.optional]
    more = {"required": required, "$defs": definitions}
    return {"type": "object", "properties": properties} | {key: value for key, value in more.items() if value}


def _own_schema(port: Port, output: bool) -> Schema:
    if output and (port.any_rank or (port.type.is_tensor and "x-dtype" not in (port.schema or {}))):
        return {}  # its rank, or the type of its items, is known only from its value
    return dict(port.type.json_schema() if port.schema is None else port.schema)


def _moved(schema: Schema, definitions: dict[str, Schema], dropped: frozenset[str]) -> Schema:
    """Moves the schema's `$defs` into `definitions`, all under a further number if one differs from its namesake."""
    own = schema.pop("$defs", None)
    own = own if isinstance(own, Mapping) else {}
    for number in count(1):
        names = {name: name if number == 1 else f"{name}{number}" for name in own}
        moved = {names[name]: _rewritten(each, names, dropped) for name, each in own.items()}
        if all(definitions.get(name, each) == each for name, each in moved.items()):
            break
    definitions |= moved
    return dict(_rewritten(schema, names, dropped))


def _rewritten(schema: Any, names: Mapping[str, str], dropped: frozenset[str]) -> Any:
    """Returns a copy whose references use the new names. A reference to anything else is left out."""
    if isinstance(schema, list):
        return [_rewritten(each, names, dropped) for each in schema]
    if not isinstance(schema, Mapping):
        return schema
    copy: Schema = {}
    for key, value in schema.items():
        if key == "$ref":
            if isinstance(value, str) and value.startswith(_DEFS) and (name := names.get(value.removeprefix(_DEFS))):
                copy[key] = _DEFS + name
        elif key in _BY_NAME and isinstance(value, Mapping):
            copy[key] = {name: _rewritten(each, names, dropped) for name, each in value.items()}
        elif key not in dropped:
            copy[key] = value if key in _DATA else _rewritten(value, names, dropped)
    return copy
