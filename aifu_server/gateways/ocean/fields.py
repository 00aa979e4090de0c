"""Reads and validates a request's fields, and words their errors as Ocean does."""

import json
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator
from pydantic.alias_generators import to_camel

from aifu_server.gateways.ocean.errors import Invalid
from aifu_server.gateways.ocean.settings import ADDRESS
from aifu_server.model.codec import read_fields
from aifu_server.model.datatypes import read_json
from aifu_server.model.errors import Malformed

_WORDING = {
    "model_type": "an object",
    "dict_type": "an object",
    "list_type": "a list",
    "string_type": "a string",
    "too_long": "a shorter list",
}


def writable(value: Any) -> Any:
    """Returns a parsed JSON value, or raises `ValueError` if it cannot be written again, as 1e999 cannot."""
    try:
        json.dumps(value, ensure_ascii=False, allow_nan=False).encode()
    except RecursionError:
        raise ValueError("nested too deeply") from None
    return value


def dig(value: Any, *keys: str) -> Any:
    """Returns the value under these nested keys, or None."""
    for key in keys:
        value = value.get(key) if isinstance(value, Mapping) else None
    return value


def text_like(pattern: str, wording: str) -> BeforeValidator:
    """Returns a validator for text that matches the pattern. A JSON number counts as its text."""

    def check(value: Any) -> str:
        if type(value) not in (str, int, float) or not re.fullmatch(pattern, str(value), re.S):
            raise ValueError(wording)
        return str(value)

    return BeforeValidator(check)


def _object(value: Any) -> Any:
    with suppress(ValueError, Malformed):
        return writable(read_json(value.encode(), lenient=True)) if isinstance(value, str) else value
    raise ValueError("a JSON object")


Text = Annotated[str, text_like("[^\ud800-\udfff]+", "a string")]
Address = Annotated[str, text_like(ADDRESS, "an address: 0x and 40 hex digits"), AfterValidator(str.lower)]
Did = Annotated[str, text_like("did:op:[0-9a-f]{64}", "did:op: and 64 lower-case hex digits")]
Transaction = Annotated[str, text_like("(0x)?[0-9a-fA-F]{64}", "a transaction id of 64 hex digits")]
Whole = Annotated[int, BeforeValidator(int), text_like("0|[1-9][0-9]{0,17}", "an integer from 0")]
Moment = Annotated[int, BeforeValidator(int), text_like("-?[0-9]{1,18}", "a Unix time in whole seconds")]
Object = Annotated[dict[str, Any], BeforeValidator(_object)]


class Model(BaseModel):
    """Validates the fields of one of Ocean's requests. Null and empty text count as absent."""

    model_config = ConfigDict(alias_generator=to_camel, strict=True, frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _present(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {name: value for name, value in given.items() if value not in (None, "")}


M = TypeVar("M", bound=Model)


def required(*names: str) -> dict[str, str]:
    return {name: f"The {name} field is required." for name in names}


def validate(model: type[M], values: Any) -> M:
    try:
        return model.model_validate(values)
    except ValidationError as error:
        faults: dict[str, str] = {}
        for fault in error.errors(include_url=False, include_input=False)[:20]:
            name = ".".join(map(str, fault["loc"]))
            wording = _WORDING.get(fault["type"]) or fault.get("ctx", {}).get("error", "valid")
            absent = fault["type"] in ("missing", "too_short")
            faults |= required(name) if absent else {name: f"The {name} field must be {wording}."}
        raise Invalid(faults) from None


class Fields:
    """Holds a request's fields, both parsed and as the literal text that signatures cover."""

    def __init__(self, values: Mapping[str, Any], literal: Mapping[str, Any] | None = None) -> None:
        self.values = dict(values)
        self._literal = literal or values

    @classmethod
    def from_json(cls, body: bytes) -> "Fields":
        with suppress(ValueError, Malformed):
            values = writable(read_fields(body)) if body.strip() else {}
            return cls(values, values and json.loads(body, parse_float=str, parse_int=str))
        raise Invalid({"body": "The body must be a JSON object."})

    def read(self, model: type[M], needing: Iterable[str] = ()) -> M:
        """Validates the fields against a model, or raises `Invalid`. `needing` names further required fields."""
        absent = required(*(name for name in needing if not self.has(name)))
        try:
            fields = validate(model, self.values)
        except Invalid as error:
            raise Invalid(error.faults | absent) from None
        if absent:
            raise Invalid(absent)
        return fields

    def as_json(self) -> bytes:
        return json.dumps(self.values).encode()

    def has(self, name: str) -> bool:
        return self.values.get(name) not in (None, "")

    def literal(self, name: str) -> str:
        """Returns the field with this dotted name exactly as it was received, or an empty string."""
        value = dig(self._literal, *name.split("."))
        return "" if value is None else str(value)
