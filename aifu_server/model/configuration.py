"""Validates settings with pydantic models, and says what is wrong without showing any value."""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError

from aifu_server.model.errors import Malformed, Misconfigured
from aifu_server.model.names import fold, quote, suggest
from aifu_server.model.text import parse_toml

S = TypeVar("S", bound=BaseModel)
Place = tuple[str | int, ...]

_TRUTH = {"true": True, "1": True, "yes": True, "on": True, "false": False, "0": False, "no": False, "off": False}
_WORDING = {
    "missing": "is required",
    "model_type": "should be a table",
    "dict_type": "should be a table",
    "list_type": 'should be a list, such as ["a", "b"]',
    "string_type": "should be text in quotes",
    "bool_type": "should be true or false, without quotes",
    "int_type": "should be a whole number, without quotes",
    "float_type": "should be a number, without quotes",
}


class Variable(str):
    """Holds an environment variable's text, which is converted once the type of its setting is known."""

    name = ""


def override(data: dict[str, Any], keys: Sequence[str], value: object) -> None:
    """Sets one nested value. Keys match ignoring case, `_` and `-`, since a variable's name cannot express them."""
    key = next((each for each in data if fold(each) == fold(keys[0])), keys[0])
    if len(keys) == 1:
        data[key] = value
        return
    if not isinstance(data.get(key), dict):
        data[key] = {}
    override(data[key], keys[1:], value)


def read_section(model: type[S], data: Mapping[str, Any], key: str) -> S:
    """Checks the table at the dotted `key`. Raises `Misconfigured`, naming every wrong key.

    To leave a table for a later call, declare it as `dict[str, object]`: variables in it then stay untyped.
    """
    root: Place = tuple(key.split(".")) if key else ()
    reader = _Reader()
    try:
        section = model.model_validate(reader.normalise(model, data, root))
    except ValidationError as error:
        for fault in error.errors(include_url=False, include_input=False):
            wording = _WORDING.get(fault["type"]) or re.sub("^(Value error,|Input|String|List) ", "", fault["msg"])
            reader.report((*root, *fault["loc"]), f"{wording}.")
    if reader.faults:
        raise Misconfigured("\n  ".join(["Wrong settings:", *reader.faults]))
    return section


class _Reader:
    """Corrects the letter case of keys and choices, converts variables to their types, and reports unknown keys."""

    def __init__(self) -> None:
        self.faults: list[str] = []
        self._sources: dict[Place, str] = {}

    def report(self, place: Place, fault: str) -> None:
        name = ".".join(part for part in place if isinstance(part, str))
        item = f", item {place[-1] + 1}," if place and isinstance(place[-1], int) else ""
        source = f" (from {self._sources[place]})" if place in self._sources else ""
        self.faults.append(f"{quote(name)}{item}{source} {fault}")

    def normalise(self, kind: Any, value: Any, place: Place) -> Any:
        kind = _unwrapped(kind)
        if isinstance(value, Variable) and kind is not object:
            self._sources[place] = value.name
            value = _from_text(kind, str(value))
        origin, arguments = get_origin(kind), get_args(kind)
        if origin is Literal and isinstance(value, str):
            return next((word for word in arguments if str(word).lower() == value.lower()), value)
        if origin is list and isinstance(value, list):
            return [self.normalise(arguments[0], item, (*place, index)) for index, item in enumerate(value)]
        if isinstance(value, Mapping) and (origin is dict or kind is Any):
            inner = arguments[1] if arguments else Any
            return {key: self.normalise(inner, item, (*place, key)) for key, item in value.items()}
        if isinstance(value, Mapping) and isinstance(kind, type) and issubclass(kind, BaseModel):
            return self._table(kind, value, place)
        return value

    def _table(self, model: type[BaseModel], table: Mapping[str, Any], place: Place) -> dict[str, Any]:
        fields = {field.alias or name: field.annotation for name, field in model.model_fields.items()}
        spellings = {name.lower(): name for name in fields}
        normalised: dict[str, Any] = {}
        for key, value in table.items():
            name = spellings.get(key.lower())
            if name is None:
                for variable in _variables(value):
                    self._sources[(*place, key)] = variable.name
                self.report((*place, key), f"is not a setting. {_hint(key, fields)}")
            elif name in normalised:
                self.report((*place, name), "is there twice, in different letter case. Keep one.")
            else:
                normalised[name] = self.normalise(fields[name], value, (*place, name))
        return normalised


def _hint(key: str, fields: Mapping[str, Any]) -> str:
    for name, kind in fields.items():
        if key.lower() in getattr(_unwrapped(kind), "model_fields", ()):
            return f"It belongs in the section {quote(name)}."
    return suggest(key, fields)


def _variables(value: object) -> Iterator[Variable]:
    if isinstance(value, Variable):
        yield value
    elif isinstance(value, Mapping):
        for item in value.values():
            yield from _variables(item)


def _unwrapped(kind: Any) -> Any:
    """Returns the type without `Annotated` and `| None`."""
    if get_origin(kind) is Annotated:
        return _unwrapped(get_args(kind)[0])
    if get_origin(kind) in (Union, UnionType):
        options = [option for option in get_args(kind) if option is not NoneType]
        return _unwrapped(options[0]) if len(options) == 1 else Any
    return kind


def _from_text(kind: Any, text: str) -> Any:
    """Converts a variable's text to `kind`. If that fails, returns the text, so that validation reports it."""
    bare = text.strip()
    if kind is str or (kind is Any and re.match(r"""[^\s"'\[{]+#""", bare)):  # TOML would read 12#ab as 12
        return text
    if kind is bool:
        return _TRUTH.get(bare.lower(), text)
    if get_origin(kind) is Literal:
        return bare
    with contextlib.suppress(ValueError, Malformed):
        value = kind(bare) if kind in (int, float) else parse_toml(f"value = {bare}")["value"]
        if isinstance(value, list) or get_origin(kind) is not list:
            return value
    if get_origin(kind) is list:
        return [_from_text(_unwrapped(get_args(kind)[0]), item.strip()) for item in bare.split(",") if item.strip()]
    return text
