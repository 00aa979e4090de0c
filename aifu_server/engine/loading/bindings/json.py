"""Converts the Python values that travel as JSON. pydantic is imported only for the annotations that need it."""

import dataclasses
import re
import sys
from collections.abc import Callable, Mapping
from typing import Any, get_args, get_origin

import orjson

from aifu_server.engine.loading.bindings import hints
from aifu_server.engine.loading.bindings.parts import Part
from aifu_server.engine.loading.native import copier, duplicate
from aifu_server.model.datatypes import documents
from aifu_server.model.datatypes.layouts import JSON, SCALARS
from aifu_server.model.datatypes.tensors import builtin
from aifu_server.model.datatypes.walk import Fault, Step, chain, expected

TEXTUAL = {
    ("datetime", "date"): "date",
    ("datetime", "datetime"): "date-time",
    ("datetime", "time"): "time",
    ("datetime", "timedelta"): "duration",
    ("uuid", "UUID"): "uuid",
    ("decimal", "Decimal"): "decimal",
}
"""The classes whose values are strings, by module and name, with the `format` of each one's schema."""

_UNCHECKED = {dict: "object", list: "array", Any: None}
_QUOTING = {"union_tag_invalid", "uuid_parsing", "bytes_invalid_encoding", "timezone_offset", "zoneinfo_str"}
"""The errors in whose message pydantic repeats some of the input."""
_SHOWN = 3
_NUMBER = re.compile(r"[+-]?[0-9.]+")
_BOUNDS = (
    *("minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum", "multipleOf"),
    *("minLength", "maxLength", "pattern", "minItems", "maxItems"),
)
_BINARY = "plain `bytes` inside it must be UTF-8; for binary data use Base64Bytes, or ser_json_bytes and val_json_bytes"

_without_numpy = copier(builtin)
_without_numpy_scalars = copier(
    lambda value: (
        value.item() if not hasattr(value, "__setitem__") and value.dtype.kind in "biufU" else duplicate(value)
    )
)


def is_free_form(hint: Any) -> bool:
    """Returns True for a dict whose annotation says nothing of its contents."""
    return (get_origin(hint) or hint) in (dict, Mapping) and get_args(hint) in ((), (str, Any), (Any, Any))


def textual_part(kind: type) -> Part:
    """Binds a date or one of its kin to a string, in pydantic's JSON form."""
    part = _validated(kind, {}, output=False)
    schema = {"type": "string", "format": TEXTUAL[kind.__module__, kind.__name__]}
    read = chain(_no_number, part.read) if schema["format"].startswith("date") else part.read
    return Part(SCALARS["string"], read, part.write, schema, part.keep)


def _no_number(text: str) -> str:
    if _NUMBER.fullmatch(text):  # pydantic would take 20240131 for seconds since 1970
        raise Fault("a number is no date; write it as 2024-01-31 or 2024-01-31T12:00:00Z")
    return text


def json_part(hint: Any, names: Mapping[str, Any], bind: Callable[[Any], Part], *, output: bool) -> Part:
    """Binds an annotation to JSON. `bind` serves for the members that pydantic does not know."""
    kind = dict if is_free_form(hint) else hint
    return _unchecked(kind) if any(kind is each for each in _UNCHECKED) else _validated(hint, names, output, bind)


def constraint_check(hint: Any) -> tuple[Step, dict[str, Any]]:
    """Returns a check of a Python value against marks such as `Field(gt=0)`, and the keywords that publish them."""
    from pydantic import ConfigDict, TypeAdapter

    try:
        adapter, schema = _adapter(hint, {}, "validation")
    except hints.NoPortType:
        adapter, schema = TypeAdapter(hint, config=ConfigDict(arbitrary_types_allowed=True)), {}
    bounds = {} if schema.get("format") == "binary" else {key: schema[key] for key in _BOUNDS if key in schema}
    return _checked(adapter.validate_python, schema), bounds


def _unchecked(kind: Any) -> Part:
    def check(value: Any) -> Any:
        if kind is not Any and not isinstance(value, kind):
            raise expected("an object" if kind is dict else "a list", value)
        return value

    def write(value: Any) -> Any:
        try:
            document = documents.dump(value, _jsonable)
        except Fault:  # orjson asks about no key that it cannot write
            document = documents.dump(_without_numpy(value), _jsonable)
        return check(orjson.loads(document))

    def read(plain: Any) -> Any:
        return orjson.loads(orjson.dumps(check(plain)))

    def keep(value: Any) -> Any:
        return _without_numpy_scalars(value) if kind is Any or isinstance(value, kind) else write(value)

    return Part(JSON, read, write, {"type": _UNCHECKED[kind]} if _UNCHECKED[kind] else {}, keep)


def _jsonable(value: Any) -> Any:
    if (listed := builtin(value)) is not value:
        return listed
    if type(value).__name__ in ("NaTType", "NAType"):  # the missing values of pandas
        return None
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
    if any((kind.__module__, kind.__name__) in TEXTUAL for kind in type(value).__mro__):
        from pydantic_core import to_jsonable_python

        return to_jsonable_python(value)
    raise expected("a JSON value", value)


def _validated(hint: Any, names: Mapping[str, Any], output: bool, bind: Callable[[Any], Part] | None = None) -> Part:
    from aifu_server.engine.loading.bindings.rewriting import is_foreign

    mode = "serialization" if output else "validation"
    try:
        adapter, schema = _adapter(hint, names, mode)
        foreign = any(map(is_foreign, _classes_in(adapter.core_schema)))  # a union's JSON Schema passes over them
    except hints.NoPortType:
        foreign = True
    if foreign:
        adapter, schema = _adapter(hint, names, mode, bind)
    simplified = _without_numpy_scalars if foreign else _without_numpy
    # Validating JSON text makes the copy, and lets strict models take dates and tuples in their JSON form.
    from_text = _checked(adapter.validate_json, schema)
    from_python = _checked(adapter.validate_python, schema)

    def dump(value: Any) -> bytes:
        try:
            return adapter.dump_json(value, by_alias=True, warnings="error")  # type: ignore[no-any-return]
        except ValueError as error:
            if "Fault: " in str(error):  # of a member's binding, of which pydantic keeps only the text
                raise Fault(str(error).rpartition("Fault: ")[2].partition("\n")[0]) from None
            hint_at_bytes = f": {_BINARY}" if "utf-8" in str(error).lower() and "surrogate" not in str(error) else ""
            raise Fault(f"it cannot be written as the JSON of {hints.shown(hint)}{hint_at_bytes}") from None

    def write(value: Any) -> Any:
        # pydantic would take NumPy's integers for floats. A model has been validated, and seldom holds any.
        is_model = hasattr(value, "__pydantic_fields_set__")
        value = from_python(value if is_model or "numpy" not in sys.modules else simplified(value))
        try:
            document = dump(value)
        except Fault:
            document = dump(value := _without_numpy(value))
        if b"null" in document:
            documents.refuse_non_finite([adapter.dump_python(value)])
        return documents.load(document)

    keep = chain(_without_numpy_scalars, from_python)
    return Part(JSON, lambda plain: from_text(orjson.dumps(plain)), write, schema, keep)


def _adapter(hint: Any, names: Mapping[str, Any], mode: Any, bind: Any = None) -> tuple[Any, dict[str, Any]]:
    from pydantic import TypeAdapter

    from aifu_server.engine.loading.bindings.rewriting import Rewriter

    try:
        adapter: Any = TypeAdapter(Rewriter(names, bind)(hint))
        return adapter, adapter.json_schema(mode=mode)
    except Exception as error:
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise hints.NoPortType(f"{hints.shown(hint)} has no JSON form ({cause})") from None


def _classes_in(schema: Any) -> set[type]:
    """Returns the classes that one of pydantic's own schemas names."""
    if isinstance(schema, dict | list | tuple):
        return set().union(*map(_classes_in, schema.values() if isinstance(schema, dict) else schema))
    return {schema} if isinstance(schema, type) else set()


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
