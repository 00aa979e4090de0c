"""Reads what authors say about a parameter or a member: its default, its bounds and its description."""

import dataclasses
import inspect
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from aifu_server.engine.loading.bindings import hints
from aifu_server.engine.loading.bindings.parts import Part
from aifu_server.model.datatypes import documents
from aifu_server.model.datatypes.walk import Fault

_NOTES = ("title", "description", "examples")


def is_field(mark: object) -> bool:
    """Returns True for what pydantic's `Field` returns."""
    return hasattr(mark, "default_factory") and hasattr(mark, "is_required")


def with_default(hint: Any, default: Any) -> tuple[Any, Callable[[], Any] | None, bool]:
    """Moves a `Field` that is written as a default into the hint.

    Returns the hint, a function that gives the default if there is one, and whether it always gives the same.
    """
    if is_field(default):
        hint = hints.marked(hint, (default,))
    elif default is not inspect.Parameter.empty:
        return hint, lambda: default, True
    for mark in reversed(hints.unwrap(hints.split_optional(hint)[0])[1]):
        if is_field(mark) and not mark.is_required():
            return hint, lambda: mark.get_default(call_default_factory=True), is_constant(mark.default_factory)  # noqa: B023
    return hint, None, False


def declared_in(cls: Any) -> tuple[list[Any], dict[str, str]]:
    """Returns the fields of a dataclass. A class of attrs gives the like, and its constructor's keyword for each."""
    if dataclasses.is_dataclass(cls):
        return list(dataclasses.fields(cls)), {}
    from attr import NOTHING

    declared = []
    for each in cls.__attrs_attrs__:
        field: Any = dataclasses.field(init=each.init)
        field.name = each.name
        if not hasattr(each.default, "takes_self"):
            field.default = dataclasses.MISSING if each.default is NOTHING else each.default
        elif not each.default.takes_self:
            field.default_factory = each.default.factory
        declared.append(field)
    return declared, {each.name: each.alias for each in cls.__attrs_attrs__}


def is_constant(factory: Any) -> bool:
    return factory in (None, list, dict, set, tuple)


def default_schema(part: Part, default: Callable[[], Any]) -> dict[str, Any]:
    """Returns the `default` of a schema, or nothing if the port cannot carry that value."""
    with suppress(Exception):  # a default may be any object, and a model's validators may raise anything at it
        if not part.files:
            return {"default": part.to_json(default())}
    return {}


def constraints_in(marks: tuple[Any, ...]) -> tuple[Any, ...]:
    """Returns the marks that pydantic checks."""
    found: list[Any] = []
    for mark in marks:
        if is_field(mark):
            found += [*mark.metadata, *([type(mark)(discriminator=mark.discriminator)] if mark.discriminator else [])]
        elif type(mark).__module__.startswith(("pydantic", "annotated_types")):
            found.append(mark)
    return tuple(found)


def is_base64(mark: object) -> bool:
    """Returns True for the mark of pydantic's `Base64Bytes`."""
    return type(mark).__name__ == "EncodedBytes" and getattr(mark, "encoder", type).__name__ == "Base64Encoder"


def notes_in(marks: tuple[Any, ...]) -> dict[str, Any]:
    """Returns the keywords of a schema that only describe. A mark that is plain text is a description."""
    notes: dict[str, Any] = {}
    for mark in marks:
        if isinstance(mark, str):
            notes["description"] = mark
        elif is_field(mark):
            from pydantic_core import to_jsonable_python

            given = {name: value for name in _NOTES if (value := getattr(mark, name)) is not None}
            given |= mark.json_schema_extra if isinstance(mark.json_schema_extra, dict) else {}
            with suppress(ValueError):  # such as an example of binary data
                notes |= to_jsonable_python(given, serialize_unknown=True)
    return notes


def drop_unwritable(schema: Any) -> None:
    """Removes the keywords whose values JSON cannot hold, such as a bound beyond 64 bits. The checks still apply."""
    if isinstance(schema, list):
        for each in schema:
            drop_unwritable(each)
    elif isinstance(schema, dict):
        for keyword, value in list(schema.items()):
            drop_unwritable(value)
            try:
                documents.dump(value)
            except Fault:
                del schema[keyword]


def documented(docstring: str, name: str) -> str | None:
    """Returns what a docstring in Google's, NumPy's or Sphinx's style says of a parameter."""
    for start in (rf":param (?:[^:\n]* )?{name}:", rf"{name} :[^\n]*", rf"(?<= ){name}(?: \([^\n]*?\))?:"):
        if found := re.search(rf"^( *){start}([^\n]*(?:\n\1 +[^\n]+)*)", docstring, re.MULTILINE):
            return " ".join(found[2].split()) or None
    return None
