"""Defines what an annotation is bound to, and adapts that to the layout that a `PortType` asks for."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from aifu_server.engine.loading.bindings import hints
from aifu_server.model.datatypes import Mismatch, jsonform
from aifu_server.model.datatypes.convert import adapter
from aifu_server.model.datatypes.defaults import with_defaults
from aifu_server.model.datatypes.layouts import BYTES, JSON, SCALARS, Json, Layout, holds_bytes
from aifu_server.model.datatypes.walk import Step, chain, same
from aifu_server.model.names import quote


@dataclass(frozen=True)
class Part:
    """Holds the layout and the conversions for an annotation, or for a member or item of one."""

    layout: Layout
    read: Step
    """Converts a plain value to a Python value."""
    write: Step
    """Checks a module's result, and converts it to a plain value."""
    schema: dict[str, Any] | None = None
    """The JSON Schema, or None for that of the layout."""
    keep: Step | None = None
    """Checks a module's result, and copies it for another module. None if the plain value loses nothing of it."""
    accept: Step = same
    """Checks a Python value that comes from another module."""
    media: str | None = None
    files: bool = False
    any_rank: bool = False

    @property
    def described(self) -> dict[str, Any]:
        return jsonform.schema(self.layout) if self.schema is None else self.schema

    @property
    def copy(self) -> Step:
        return self.keep or chain(self.write, self.read)

    def to_json(self, value: Any) -> Any:
        return jsonform.writer(self.layout)(self.write(value))


def fitted(part: Part, wanted: Layout | None, hint: Any) -> Part:
    """Adapts a part to the layout that a `PortType` asks for, or raises `Unsupported`."""
    if wanted is None or wanted == part.layout:
        return part
    if wanted == JSON and not holds_bytes(part.layout):
        return as_json(part)
    refusal = hints.Unsupported(f"{quote(wanted.text)} cannot carry {hints.shown(hint)}")
    # JSON fits every type in its JSON form, but here the schema says which form the hint has.
    form = part.described.get("type") if isinstance(part.layout, Json) else None
    as_document = isinstance(wanted, Json) or wanted in (BYTES, SCALARS["string"])
    if form and not as_document and form != jsonform.schema(wanted)["type"]:
        raise refusal
    try:
        inward, outward = adapter(wanted, part.layout, lenient=True), adapter(part.layout, wanted, lenient=True)
    except Mismatch:
        raise refusal from None
    schema = part.described if isinstance(wanted, Json) and not holds_bytes(part.layout) else None
    read, write = chain(inward, part.read), chain(part.write, outward)
    # A struct or an array of other types checks and rounds the value, so it must go through them.
    return Part(wanted, read, write, schema, part.keep if as_document else None, part.accept, part.media)


def as_json(part: Part) -> Part:
    if isinstance(part.layout, Json):
        return replace(part, layout=JSON)
    read = chain(chain(partial(with_defaults, part.layout, part.schema), jsonform.reader(part.layout)), part.read)
    return Part(JSON, read, part.to_json, part.described, part.keep, part.accept)


def nullable(inner: Part) -> Part:
    """Binds a member or item that may be None. It becomes JSON, since the type grammar has no null."""

    def unless_none(step: Step) -> Step:
        return lambda value: None if value is None else step(value)

    part = as_json(inner)
    schema, definitions = split_definitions(part.described)
    schema = {"anyOf": [schema, {"type": "null"}], **definitions}
    accept = unless_none(inner.accept) if inner.keep and inner.accept is not same else same
    return Part(JSON, unless_none(part.read), unless_none(part.write), schema, unless_none(inner.copy), accept)


def split_definitions(schema: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Separates a schema from its `$defs`, which must stay at the root when it goes inside another schema."""
    rest = dict(schema)
    return rest, {"$defs": rest.pop("$defs")} if "$defs" in rest else {}
