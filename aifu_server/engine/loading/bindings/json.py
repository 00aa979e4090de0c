"""Converts the Python values that travel as JSON. pydantic is imported only for the annotations that need it."""

import dataclasses
import sys
import typing
from collections.abc import Mapping
from typing import Any, get_args, get_origin

import orjson

from aifu_server.engine.loading.bindings import hints
from aifu_server.model.datatypes import documents
from aifu_server.model.datatypes.walk import Fault, Step, expected

Steps = tuple[Step, Step, dict[str, Any]]
"""The conversion to Python, the conversion to a plain value, and the JSON Schema."""

_UNCHECKED = {dict: "object", list: "array", Any: None}
_QUOTING = {"union_tag_invalid", "uuid_parsing", "bytes_invalid_encoding", "timezone_offset", "zoneinfo_str"}
"""The errors in whose message pydantic repeats some of the input."""
_SHOWN = 3


def is_free_form(hint: Any) -> bool:
    """Returns True for a dict whose annotation says nothing of its contents."""
    return (get_origin(hint) or hint) in (dict, Mapping) and get_args(hint) in ((), (str, Any), (Any, Any))


def is_constraint(mark: object) -> bool:
    return type(mark).__module__.startswith(("pydantic", "annotated_types"))


def json_steps(hint: Any, names: Mapping[str, Any], *, output: bool) -> Steps:
    kind = dict if is_free_form(hint) else hint
    return _unchecked(kind) if any(kind is each for each in _UNCHECKED) else _validated(hint, names, output)


def constraint_check(hint: Any) -> Step:
    """Returns a check of a Python value against marks such as `Field(gt=0)`."""
    adapter, schema = _adapter(hint, {}, "validation")
    return _checked(adapter.validate_python, schema)


def _unchecked(kind: Any) -> Steps:
    def check(value: Any) -> Any:
        if kind is not Any and not isinstance(value, kind):
            raise expected("an object" if kind is dict else "a list", value)
        return value

    return (
        lambda plain: orjson.loads(orjson.dumps(check(plain))),
        lambda value: check(orjson.loads(documents.dump(value, _jsonable))),
        {"type": _UNCHECKED[kind]} if _UNCHECKED[kind] else {},
    )


def _jsonable(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, float):
        return float(value)
    if isinstance(value, tuple):
        return list(value)
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "model_dump"):
        documents.refuse_non_finite([value.model_dump()])
        return value.model_dump(mode="json", by_alias=True)
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    raise expected("a JSON value", value)


def _validated(hint: Any, names: Mapping[str, Any], output: bool) -> Steps:
    adapter, schema = _adapter(hint, names, "serialization" if output else "validation")
    # Validating JSON text makes the copy, and lets strict models take dates and tuples in their JSON form.
    from_text = _checked(adapter.validate_json, schema)
    from_python = _checked(adapter.validate_python, schema)

    def write(value: Any) -> Any:
        value = from_python(value)
        try:
            document = adapter.dump_json(value, by_alias=True, warnings="error")
        except ValueError:
            raise Fault(f"it cannot be written as the JSON of {hints.shown(hint)}") from None
        if b"null" in document:
            documents.refuse_non_finite([adapter.dump_python(value)])
        return documents.load(document)

    return lambda plain: from_text(orjson.dumps(plain)), write, schema


def _adapter(hint: Any, names: Mapping[str, Any], mode: Any) -> tuple[Any, dict[str, Any]]:
    from pydantic import TypeAdapter

    try:
        adapter: Any = TypeAdapter(_portable(hint, names))
        return adapter, adapter.json_schema(mode=mode)
    except Exception as error:
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise hints.Unsupported(f"{hints.shown(hint)} has no JSON form ({cause})") from None


def _portable(hint: Any, names: Mapping[str, Any]) -> Any:
    """Replaces each `typing.TypedDict` with that of typing_extensions, the only one pydantic takes before 3.12."""
    if sys.version_info >= (3, 12):
        return hint
    if typing.is_typeddict(hint):
        import typing_extensions

        fields = {}
        for key, field in hints.field_hints(hint, names).items():
            stated = get_origin(field) in (typing.Required, typing.NotRequired)
            need: Any = typing.Required if key in hint.__required_keys__ else typing.NotRequired
            fields[key] = _portable(field if stated else need[field], names)
        return typing.cast(Any, typing_extensions.TypedDict)(hint.__name__, fields)
    origin, given = get_origin(hint), get_args(hint)
    args = tuple(_portable(arg, names) for arg in given)
    if all(new is old for new, old in zip(args, given, strict=True)):
        return hint
    return hints.union(args) if hints.is_union(hint) else origin[args if len(args) > 1 else args[0]]


def _checked(validate: Step, schema: dict[str, Any]) -> Step:
    from pydantic import ValidationError

    fields = _field_names(schema)

    def path(error: Any) -> str:
        # Any other word in a location may be a key that the client wrote.
        return "".join(f"[{at}]" if isinstance(at, int) else f".{at if at in fields else '*'}" for at in error["loc"])

    def reason(error: Any) -> str:
        text: str = error["type"].replace("_", " ") if error["type"] in _QUOTING else error["msg"]
        return text[:1].lower() + text[1:].rstrip(".")

    def check(value: Any) -> Any:
        try:
            return validate(value)
        except ValidationError as failure:
            first, *others = failure.errors(include_url=False, include_context=False, include_input=False)[:_SHOWN]
            more = "".join(f"; at ${path(error)}: {reason(error)}" for error in others)
            raise Fault(reason(first) + more, path=path(first)) from None

    return check


def _field_names(schema: Any) -> set[str]:
    if isinstance(schema, dict):
        own = schema.get("properties")
        return _field_names(list(schema.values())).union(own if isinstance(own, dict) else ())
    return set().union(*map(_field_names, schema)) if isinstance(schema, list) else set()
