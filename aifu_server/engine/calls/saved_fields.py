"""Saves the fields of a module's object, and loads them into code that may have changed since.

The saved form is a series of pickled dicts of fields. The first has, under an empty name, the annotations of the
classes that wrote it. State from before annotations were stored is one dict without them.
"""

import dataclasses
import inspect
import io
import pickle
import sys
import typing
import zlib
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum
from functools import cached_property
from types import BuiltinFunctionType, FunctionType
from typing import Any

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError
from pydantic_core import PydanticUndefined

from aifu_server.engine.loading.package import PACKAGE

_PROTOCOL = 5
_MIGRATE = "__migrate__"
_SCALARS = (str, bytes, int, float, bool, type(None))
_IMMUTABLE = (*_SCALARS, tuple, frozenset, type, Enum, FunctionType, BuiltinFunctionType)

Annotations = dict[str, dict[str, str]]
"""For each class by its name, the text of each field's annotation."""


class Incompatible(Exception):
    """Says why the present code cannot take a saved state. It quotes no value."""


class SavedFields:
    """Saves and loads the fields of one dataclass."""

    def __init__(self, code: Any, names: tuple[str, ...]) -> None:
        self._code = code
        self._names = names

    @cached_property
    def _annotations(self) -> Annotations:
        return {each.__qualname__: _annotations_of(each) for each in _reachable(self._code, set())}

    @cached_property
    def _header(self) -> bytes:
        return pickle.dumps({"": self._annotations}, _PROTOCOL)

    def dump(self, made: Any) -> bytes:
        """Pickles each field on its own, so that a change of one leaves the bytes of the others as they were.

        Fields that share a mutable object are pickled together, so that they still share it when they are loaded.
        """
        fields = {name: getattr(made, name) for name in self._names if hasattr(made, name)}
        may_share = sum(type(value) not in _SCALARS for value in fields.values()) > 1
        out, seen = io.BytesIO(), dict[int, object]()
        out.write(self._header)
        for name, value in fields.items():
            pickler = pickle.Pickler(out, _PROTOCOL)
            pickler.dump({name: value})
            if may_share:
                objects: Any = pickler.memo.copy()
                if any(not isinstance(objects[key][1], _IMMUTABLE) for key in objects.keys() & seen.keys()):
                    return self._header + pickle.dumps(fields, _PROTOCOL)
                seen |= objects
        return out.getvalue()

    def load(self, state: bytes) -> dict[str, Any]:
        """Returns the saved fields as the present code wants them. Raises `Incompatible`."""
        try:
            return self._load(state)
        except Incompatible:
            raise
        except Exception as error:
            raise Incompatible(f"its saved state cannot be loaded ({type(error).__name__})") from error

    def _load(self, state: bytes) -> dict[str, Any]:
        source, fields, objects = io.BytesIO(state), dict[str, Any](), dict[int, Any]()
        while source.tell() < len(state):
            unpickler = _Unpickler(source, self._code)
            fields |= unpickler.load()
            if unpickler.has_records:
                objects |= {id(each): each for each in unpickler.memo.copy().values() if _is_record(type(each))}
        before: Annotations = fields.pop("", {})
        changes = {kind: _Changes(kind, before) for kind in {self._code, *map(type, objects.values())}}
        for record in objects.values():
            changes[type(record)].update(record)
        own = changes[self._code]
        fields = own.migrated(fields)
        if unknown := fields.keys() - set(self._names):
            raise Incompatible(f"it no longer has the saved field {min(unknown)!r}")
        own.check(fields)
        return fields


class _Unpickler(pickle.Unpickler):
    """Finds a class that has moved by its name, if only one class in the store has that name."""

    def __init__(self, source: io.BytesIO, code: type) -> None:
        super().__init__(source)
        self.has_records = False
        self._package = code.__module__.partition(".")[0]

    def find_class(self, module: str, name: str) -> Any:
        try:
            found = super().find_class(module, name)
        except (ImportError, AttributeError):
            packages, candidates = (PACKAGE, self._package, module.partition(".")[0]), set()
            for other in [each for each in sys.modules.copy() if each.partition(".")[0] in packages]:
                with suppress(AttributeError):
                    candidates.add(super().find_class(other, name))
            if len(candidates) != 1:
                why = "has moved, and several classes have its name" if candidates else "is gone"
                raise Incompatible(f"the class {name!r} {why}") from None
            found = candidates.pop()
        self.has_records |= _is_record(found)
        return found


class _Changes:
    """Brings the saved objects of one class up to date."""

    def __init__(self, kind: type, before: Annotations) -> None:
        self._kind = kind
        self._name = kind.__qualname__
        self._fields = _field_names(kind)
        old, new = before.get(self._name), _annotations_of(kind)
        self._migrate = getattr(kind, _MIGRATE, None) if old != new else None
        retyped = [name for name in self._fields if old and old.get(name) != new[name]]
        self._checks = {name: check for name in retyped if (check := _validator(kind, name))}
        saved_order = [name for name in old or () if name != _MIGRATE]
        if _saved_by_position(kind) and self._fields[: len(saved_order)] != saved_order:
            raise Incompatible(f"{self._name} is saved by position, so a new field must come last")

    def migrated(self, fields: dict[str, Any]) -> dict[str, Any]:
        try:
            return dict(self._migrate(fields)) if self._migrate else fields
        except Exception as error:
            raise Incompatible(f"{self._name}.{_MIGRATE} raised {type(error).__name__}") from error

    def check(self, fields: dict[str, Any]) -> None:
        for name in self._checks.keys() & fields.keys():
            try:
                self._checks[name].validate_python((fields[name],), strict=True)
            except ValidationError:
                raise Incompatible(f"the saved value of {self._name}.{name} does not fit its new annotation") from None

    def update(self, record: Any) -> None:
        """Migrates a nested object in place, and gives its new fields their defaults."""
        own = getattr(record, "__dict__", None)
        fields = {name: getattr(record, name) for name in self._fields if hasattr(record, name)} if own is None else own
        if self._migrate and not isinstance(record, tuple):
            fields = self.migrated(dict(fields))
            getattr(record, "__dict__", {}).clear()
            for name, value in fields.items():
                object.__setattr__(record, name, value)
        self.check(fields)
        for name in self._fields:
            if name not in fields:
                self._set_default(record, name)
        if isinstance(record, BaseModel) and record.__private_attributes__:
            saved = record.__pydantic_private__ or {}
            new: Any = {name: each for name, each in record.__private_attributes__.items() if name not in saved}
            defaults = {name: each.get_default() for name, each in new.items() if each.default is not PydanticUndefined}
            defaults |= {name: each.default_factory() for name, each in new.items() if each.default_factory}
            object.__setattr__(record, "__pydantic_private__", defaults | saved)

    def _set_default(self, record: Any, name: str) -> None:
        if field := getattr(record.__class__, "__pydantic_fields__", {}).get(name):
            if not field.is_required():
                return object.__setattr__(record, name, field.get_default(call_default_factory=True))
        elif (field := record.__dataclass_fields__[name]).default is not dataclasses.MISSING:
            return object.__setattr__(record, name, field.default)
        elif field.default_factory is not dataclasses.MISSING:
            return object.__setattr__(record, name, field.default_factory())
        elif not field.init:
            return None  # the saved object may never have set it
        raise Incompatible(f"the new field {self._name}.{name} has no default")


def _is_record(kind: Any) -> bool:
    """Tells whether a class is a dataclass, a pydantic model or a named tuple."""
    return isinstance(kind, type) and (
        dataclasses.is_dataclass(kind) or issubclass(kind, BaseModel) or _is_named_tuple(kind)
    )


def _is_named_tuple(kind: type) -> bool:
    return issubclass(kind, tuple) and hasattr(kind, "_fields")


def _saved_by_position(kind: Any) -> bool:
    frozen = dataclasses.is_dataclass(kind) and kind.__dataclass_params__.frozen  # type: ignore[union-attr]
    return _is_named_tuple(kind) or (frozen and "__slots__" in vars(kind))


def _field_names(kind: Any) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(kind._fields if _is_named_tuple(kind) else kind.model_fields)


def _annotations_of(kind: type) -> dict[str, str]:
    """Returns the text of each field's annotation, and a checksum of the class's `__migrate__`."""
    written = {name: hint for base in reversed(kind.__mro__) for name, hint in inspect.get_annotations(base).items()}
    texts = {name: str(written.get(name)) for name in _field_names(kind)}
    if migrate := getattr(kind, _MIGRATE, None):
        texts[_MIGRATE] = ""
        with suppress(OSError, TypeError):
            texts[_MIGRATE] = str(zlib.crc32(inspect.getsource(migrate).encode()))
    return texts


def _hints(kind: type) -> dict[str, Any]:
    """Returns the fields' annotations, or none if they name something that only a type checker imports."""
    try:
        hints = typing.get_type_hints(kind)
    except Exception:
        return {}
    return {name: hints[name] for name in _field_names(kind) if name in hints}


def _reachable(hint: Any, seen: set[type]) -> Iterator[type]:
    """Yields the record classes in an annotation, and in their annotations."""
    if _is_record(hint) and hint not in seen:
        seen.add(hint)
        yield hint
        parts = tuple(_hints(hint).values())
    else:
        parts = typing.get_args(hint)
    for part in parts:
        yield from _reachable(part, seen)


def _validator(kind: type, name: str) -> TypeAdapter[Any] | None:
    """Returns a validator of a tuple that holds one value of the field, or None if pydantic cannot check its type."""
    with suppress(Exception):
        hint = _hints(kind)[name]
        return TypeAdapter(tuple[hint], config=ConfigDict(arbitrary_types_allowed=True))  # type: ignore[valid-type]
    return None
