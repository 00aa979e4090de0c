"""Describes the classes in a saved state, and brings the objects of one that has changed up to date."""

import dataclasses
import inspect
import typing
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from enum import EnumType
from typing import Any

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError
from pydantic_core import PydanticUndefined

_MIGRATE = "__migrate__"
_FORM = "__form__"
_FIELDS_SET, _EXTRA, _PRIVATE = "__pydantic_fields_set__", "__pydantic_extra__", "__pydantic_private__"


class Incompatible(Exception):
    """Says why the present code cannot take a saved state. It quotes no value."""


class Changes:
    """Brings the saved objects of one class up to date. `old` is what `annotations_of` gave then, if that is known."""

    def __init__(self, kind: Any, old: dict[str, str] | None) -> None:
        self._kind = kind
        self._name = kind.__qualname__
        self._fields = _field_names(kind)
        self._slots = {
            name
            for base in kind.__mro__
            for name, member in vars(base).items()
            if inspect.ismemberdescriptor(member) and not name.startswith("__")
        }
        new = annotations_of(kind)
        self._old = {name: text for name, text in (old or {}).items() if name not in (_MIGRATE, _FORM)}
        self._migrate = getattr(kind, _MIGRATE, None) if old != new else None
        retyped = [name for name in self._fields if old and old.get(name) != new[name]]
        self._checks = {name: check for name in retyped if (check := _validator(kind, name))}
        writer = getattr(kind, "__setstate__", BaseModel.__setstate__)
        self._sets_own_state = not getattr(writer, "__module__", "").startswith(("dataclasses", "pydantic."))

    def migrated(self, fields: dict[str, Any]) -> dict[str, Any]:
        """Returns the fields as `__migrate__` leaves them, and checks those whose annotation has changed."""
        try:
            fields = dict(self._migrate(dict(fields))) if self._migrate else fields
        except Exception as error:
            raise Incompatible(f"{self._name}.{_MIGRATE} raised {type(error).__name__}") from error
        for name in self._checks.keys() & fields.keys():
            try:
                self._checks[name].validate_python((fields[name],), strict=True)
            except ValidationError:
                raise Incompatible(f"the saved value of {self._name}.{name} does not fit its new annotation") from None
        return fields

    def refuse_unknown(self, fields: dict[str, Any], known: Iterable[str]) -> None:
        if unknown := fields.keys() - known:
            raise Incompatible(f"{self._name} no longer has the saved field {min(unknown)!r}")

    def member_value(self, saved: Any) -> Any:
        """Returns the present value of an enum's member. It keeps its name, or else its value if that is free."""
        name, members = (
            next((name for name, text in self._old.items() if text == repr(saved)), ""),
            self._kind.__members__,
        )
        if name in members:
            return members[name].value
        if name and any(other in self._old and member.value == saved for other, member in members.items()):
            raise Incompatible(f"{self._name}.{name} is gone")
        return saved

    def tuple_values(self, saved: Sequence[Any]) -> tuple[Any, ...]:
        fields = self._kind._field_defaults | self.migrated(self._by_position(saved))
        self.refuse_unknown(fields, self._fields)
        if missing := [name for name in self._fields if name not in fields]:
            raise self._no_default(missing[0])
        return tuple(fields[name] for name in self._fields)

    def update(self, record: Any, state: Any) -> None:
        """Fills a nested object from its pickled state, whichever kind of record its class was then."""
        if self._sets_own_state and state is not None:
            record.__setstate__(state)
        state = {} if self._sets_own_state or state is None else state
        own = getattr(record, "__dict__", {})
        model = {
            name: getattr(record, name) for name in (_FIELDS_SET, _EXTRA, _PRIVATE) if own and hasattr(record, name)
        }
        if isinstance(state, list):  # of a frozen dataclass with slots
            state = self._by_position(state)
        elif isinstance(state, tuple):  # of a class with slots
            state = (state[0] or {}) | state[1]
        elif _FIELDS_SET in state:
            model, state = state, state["__dict__"]
        saved = {name: getattr(record, name) for name in self._slots if hasattr(record, name)} | own
        saved |= (model.get(_EXTRA) or {}) | state
        fields = self.migrated(saved)
        own.clear()
        if not hasattr(record, "__dict__"):
            self.refuse_unknown(fields, self._slots)
        for name, value in fields.items():
            if name in self._slots:
                object.__setattr__(record, name, value)
            else:
                own[name] = value
        for name in self._fields:
            if name not in fields:
                self._set_default(record, name, fields)
        if isinstance(record, BaseModel):
            given = (model.get(_FIELDS_SET, saved.keys()) | (fields.keys() - saved.keys())) & fields.keys()
            self._finish_model(record, model | {_FIELDS_SET: given})

    def _finish_model(self, record: BaseModel, saved: dict[str, Any]) -> None:
        own = vars(record)
        object.__setattr__(record, _FIELDS_SET, saved[_FIELDS_SET])
        if record.__pydantic_root_model__:
            return
        extra = {name: own.pop(name) for name in saved.get(_EXTRA) or () if name in own and name not in self._fields}
        object.__setattr__(record, _EXTRA, extra if extra or record.model_config.get("extra") == "allow" else None)
        private = saved.get(_PRIVATE) or {}
        new: Any = {name: each for name, each in record.__private_attributes__.items() if name not in private}
        defaults = {name: each.get_default() for name, each in new.items() if each.default is not PydanticUndefined}
        defaults |= {name: each.default_factory() for name, each in new.items() if each.default_factory}
        private = defaults | private if record.__private_attributes__ else saved.get(_PRIVATE)
        object.__setattr__(record, _PRIVATE, private)

    def _by_position(self, values: Sequence[Any]) -> dict[str, Any]:
        """Names the values as they were saved. Without `__migrate__`, a new name in an old one's place is a rename."""
        names = list(self._old) or self._fields
        if not self._migrate:
            renamed = {old: new for old, new in zip(names, self._fields, strict=False) if new not in names}
            names = [name if name in self._fields else renamed.get(name, name) for name in names]
        if len(values) > len(names) and issubclass(self._kind, tuple):
            raise Incompatible(f"{self._name} has fewer fields than were saved")
        return dict(zip(names, values, strict=False))

    def _set_default(self, record: Any, name: str, fields: dict[str, Any]) -> None:
        if field := getattr(record.__class__, "__pydantic_fields__", {}).get(name):
            if not field.is_required():
                default = field.get_default(call_default_factory=True, validated_data=fields)
                return object.__setattr__(record, name, default)
        elif (field := record.__dataclass_fields__[name]).default is not dataclasses.MISSING:
            return object.__setattr__(record, name, field.default)
        elif field.default_factory is not dataclasses.MISSING:
            return object.__setattr__(record, name, field.default_factory())
        elif not field.init and not (self._old and name not in self._old and hasattr(record, "__post_init__")):
            return None  # the saved object may never have set it
        raise self._no_default(name)

    def _no_default(self, name: str) -> Incompatible:
        return Incompatible(f"the new field {self._name}.{name} has no default")


def is_record(kind: Any) -> bool:
    """Tells whether a class is a dataclass, a pydantic model or a named tuple."""
    return (
        isinstance(kind, type)
        and (dataclasses.is_dataclass(kind) or issubclass(kind, BaseModel) or _is_named_tuple(kind))
        and not isinstance(kind, EnumType)
    )


def _is_named_tuple(kind: type) -> bool:
    return issubclass(kind, tuple) and hasattr(kind, "_fields")


def _field_names(kind: Any) -> list[str]:
    if isinstance(kind, EnumType):
        return []
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(kind._fields if _is_named_tuple(kind) else kind.model_fields)


def annotations_of(kind: Any) -> dict[str, str]:
    """Returns the text of each field's annotation or each member's value, and of all else that loading depends on."""
    if isinstance(kind, EnumType):
        return {name: repr(member.value) for name, member in dict[str, Any](kind.__members__).items()}
    written = {name: hint for base in reversed(kind.__mro__) for name, hint in inspect.get_annotations(base).items()}
    written |= _hints(kind)  # which see through an alias in a string
    texts = {name: str(written.get(name)) for name in _field_names(kind)}
    if issubclass(kind, BaseModel):
        texts[_FORM] = f"model {kind.model_config.get('extra')} {sorted(kind.__private_attributes__)}"
    elif "__slots__" in vars(kind):
        texts[_FORM] = "tuple" if _is_named_tuple(kind) else f"slots {hasattr(kind, '__setstate__')}"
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


def reachable(hint: Any, seen: set[type]) -> Iterator[type]:
    """Yields the record classes and enums in an annotation, and in their annotations."""
    if (is_record(hint) or isinstance(hint, EnumType)) and hint not in seen:
        seen.add(hint)
        yield hint
        parts = tuple(_hints(hint).values()) if is_record(hint) else ()
    else:
        parts = typing.get_args(hint)
    for part in parts:
        yield from reachable(part, seen)


def _validator(kind: type, name: str) -> TypeAdapter[Any] | None:
    """Returns a validator of a tuple that holds one value of the field, or None if pydantic cannot check its type."""
    with suppress(Exception):
        hint = _hints(kind)[name]
        return TypeAdapter(tuple[hint], config=ConfigDict(arbitrary_types_allowed=True))  # type: ignore[valid-type]
    return None
