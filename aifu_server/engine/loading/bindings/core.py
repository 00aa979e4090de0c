"""Derives a port's type from a Python annotation, with the conversions between plain and Python values."""

import dataclasses
import enum
import re
import sys
from collections import abc
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args, get_origin

from aifu_server.authoring import PortType, Reject
from aifu_server.engine.loading.bindings import hints, json
from aifu_server.engine.loading.bindings.hints import Unsupported
from aifu_server.model.datatypes import DataType, Mismatch, jsonform, parse_strict, values
from aifu_server.model.datatypes.convert import adapter
from aifu_server.model.datatypes.layouts import BYTES, JSON, SCALARS, Array, Json, Layout, Number, Record, holds_bytes
from aifu_server.model.datatypes.walk import Fault, Step, chain, each, expected, members, same
from aifu_server.model.errors import Malformed
from aifu_server.model.names import quote

_SCALARS: dict[Any, Layout] = {
    str: SCALARS["string"],
    bytes: BYTES,
    int: SCALARS["int64"],
    float: SCALARS["float64"],
    bool: SCALARS["boolean"],
}
_COLLECTIONS: dict[Any, Step] = {list: same, abc.Sequence: same, abc.MutableSequence: same, tuple: tuple}
_MEDIA = re.compile(r"[\w.+-]+/[\w.+-]+( *;[ -~]+)?", re.ASCII)


class BadResult(Exception):
    """A module returned what its ports cannot carry. The message is safe to show to a client."""


@dataclass(frozen=True, slots=True)
class Binding:
    """Converts the values of one port between their plain form and the type in the module's annotation."""

    port: str
    type: DataType
    media: str | None
    schema: dict[str, Any] | None
    read: Step
    write: Step

    def to_python(self, plain: Any) -> Any:
        """Returns a value that the module may keep and change, or raises `Reject`."""
        try:
            return self.read(plain)
        except Fault as fault:
            raise Reject(f"Input {quote(self.port)} is not valid at ${fault.path}: {fault.reason}.") from None

    def to_plain(self, value: Any) -> Any:
        """Returns a plain value that shares nothing with the module's own, or raises `BadResult`."""
        try:
            return self.write(value)
        except Fault as fault:
            raise BadResult(
                f"The value for output {quote(self.port)} is not a valid {quote(self.type.text)} "
                f"at ${fault.path}: {fault.reason}."
            ) from None


def bind(port: str, hint: Any, *, output: bool = False, names: abc.Mapping[str, Any] | None = None) -> Binding:
    """Returns the binding for an annotation without its `| None`, or raises `Unsupported`.

    `names` are used to evaluate the annotations of a dataclass's fields.
    """
    part = _Binder(names or {}, output).part(hint, None)
    # The type is parsed from its text, so that the grammar's limits hold and a description can repeat the type.
    return Binding(port, _parse(part.layout.text), part.media, part.schema, part.read, part.write)


@dataclass(frozen=True)
class _Part:
    """Holds the layout and the conversions for an annotation, or for a member or item of one."""

    layout: Layout
    read: Step
    write: Step
    schema: dict[str, Any] | None = None
    """The JSON Schema, which only a JSON layout has."""
    media: str | None = None


@dataclass(frozen=True)
class _Binder:
    names: abc.Mapping[str, Any]
    output: bool
    inside: tuple[type, ...] = ()

    def part(self, hint: Any, wanted: Layout | None) -> _Part:
        """Binds an annotation. `wanted` is the layout that an enclosing `PortType` asks for."""
        hint, nullable = hints.split_optional(hint)
        if nullable:
            return _fitted(_nullable(self.part(hint, None)), wanted, hint)
        base, marks = hints.unwrap(hint)
        text, media = _port_type(marks)
        wanted = wanted or (None if text is None else _parse(text).layout)
        constraints = tuple(filter(json.is_constraint, marks))
        part = self._natural(base, wanted)
        if part is None:
            steps = json.json_steps(hints.marked(base, constraints), self.names, output=self.output)
            part = _Part(JSON, *steps)
        elif constraints:
            check = json.constraint_check(hints.marked(base, constraints))
            part = replace(part, read=chain(part.read, check))
        return replace(_fitted(part, wanted, base), media=media)

    def _natural(self, hint: Any, wanted: Layout | None) -> _Part | None:
        """Binds an annotation to the layout nearest to `wanted`. Returns None if it can only be JSON."""
        kind, args = get_origin(hint) or hint, get_args(hint)
        if hints.is_union(hint) or hint is Any:
            return None
        if kind is Literal:
            return self._choice({(type(value), value): value for value in args}, wanted)
        if not isinstance(kind, type):
            raise _no_port_type(hint)
        if kind in _SCALARS:
            return _scalar(kind, wanted)
        if (json.is_free_form(hint) and isinstance(wanted, Record)) or (hint is list and isinstance(wanted, Array)):
            return _unannotated(wanted)
        if kind in _COLLECTIONS:
            return self._array(hint, _COLLECTIONS[kind], wanted)
        if issubclass(kind, enum.Enum):
            return self._choice({(type(member.value), member.value): member for member in kind}, wanted)
        if issubclass(kind, (abc.Mapping, abc.Set, tuple)) or hasattr(kind, "__pydantic_validator__"):
            return None
        if dataclasses.is_dataclass(kind):
            return self._struct(kind)
        if kind is getattr(sys.modules.get("numpy"), "ndarray", None):
            from aifu_server.engine.loading.bindings.numpy import array_steps

            return _Part(*array_steps(hint, None if isinstance(wanted, Json) else wanted))
        raise _no_port_type(hint)

    def _choice(self, options: dict[tuple[type, Any], Any], wanted: Layout | None) -> _Part | None:
        """Binds a Literal or an Enum. `options` is keyed by type as well as plain value, since 1 == True."""
        kinds = {kind for kind, _ in options}
        if len(kinds) != 1 or not kinds <= _SCALARS.keys():
            return None
        scalar = _scalar(kinds.pop(), wanted)
        allowed = {plain: value for (_, plain), value in options.items()}

        def choose(plain: Any) -> Any:
            if plain not in allowed:
                raise Fault(f"expected one of {', '.join(map(repr, allowed))}")
            return allowed[plain]

        def write(value: Any) -> Any:
            plain = scalar.write(value.value if isinstance(value, enum.Enum) else value)
            choose(plain)
            return plain

        return _Part(scalar.layout, choose, write)

    def _array(self, hint: Any, collect: Step, wanted: Layout | None) -> _Part | None:
        args, fixed = get_args(hint), hints.fixed_tuple(hint)
        if not args or any(member != fixed[0] for member in fixed):
            return None
        shape = wanted if isinstance(wanted, Array) else None
        item = self.part(args[0], shape.item if shape else None)
        length = len(fixed) or (shape.length if shape else None)
        layout = Array(item.layout, length)
        read = list if item.read is same else each(item.read, length)
        write = each(item.write, length)
        if args[0] in (int, float) and isinstance(item.layout, Number):
            write = _first_that_fits(values.checker(layout), chain(write, values.checker(layout)))
        elif holds_bytes(layout):
            write = chain(write, bytes)
        part = _Part(layout, chain(read, collect), chain(_native, write))
        if item.layout != JSON or shape:
            return part
        items, definitions = _split_definitions(item.schema or {})
        schema = {**jsonform.schema(layout), "items": items, **definitions}
        return _Part(JSON, chain(each(item.read, length), collect), part.write, schema)

    def _struct(self, cls: Any) -> _Part:
        fields = dataclasses.fields(cls)
        if cls in self.inside or not fields:
            fault = "contains itself" if fields else "has no fields"
            raise Unsupported(f"the dataclass {cls.__name__} {fault}, which a struct cannot do; use a pydantic model")
        inner, annotations = replace(self, inside=(*self.inside, cls)), hints.field_hints(cls, self.names)
        if any(isinstance(hint, dataclasses.InitVar) and not hasattr(cls, name) for name, hint in annotations.items()):
            raise Unsupported(f"the dataclass {cls.__name__} has an InitVar without a default, which no port can fill")
        parts = {}
        for field in fields:
            try:
                parts[field.name] = inner.part(annotations[field.name], None)
            except Unsupported as error:
                raise Unsupported(f"in {cls.__name__}.{field.name}, {error}") from None
        read_members = members({name: part.read for name, part in parts.items()})
        write_members = members({name: part.write for name, part in parts.items()})
        set_later = [field.name for field in fields if not field.init]

        def read(plain: Any) -> Any:
            given = read_members(plain)
            later = [(name, given.pop(name)) for name in set_later]
            made = cls(**given)
            for name, value in later:
                object.__setattr__(made, name, value)
            return made

        def write(value: Any) -> Any:
            if not isinstance(value, cls):
                raise expected(f"a {cls.__name__}", value)
            return write_members({name: getattr(value, name) for name in parts if hasattr(value, name)})

        return _Part(Record(tuple((name, part.layout) for name, part in parts.items())), read, write)


def _scalar(kind: type, wanted: Layout | None) -> _Part:
    layout = _SCALARS[kind]
    if isinstance(layout, Number) and isinstance(wanted, Number):
        if layout.is_float and not wanted.is_float:
            raise Unsupported(f"{quote(wanted.text)} cannot carry float")
        if layout.is_float == wanted.is_float:
            layout = wanted
    return _Part(layout, same, _forgiving_scalar(layout) or values.checker(layout))


def _unannotated(layout: Layout) -> _Part:
    """Binds a bare dict or list. It holds the plain value itself, so bytes in it are bytes and not base64."""
    read = list if holds_bytes(layout) else values.checker(layout)
    return _Part(layout, read, chain(_native, values.checker(layout, _forgiving_scalar)))


def _forgiving_scalar(layout: Layout) -> Step | None:
    """Returns a check that also takes NumPy's scalars, or None where none is needed, as for strings."""
    if layout not in (*SCALARS.values(), BYTES) or layout == _SCALARS[str]:
        return None
    check = values.checker(layout)
    return _first_that_fits(check, chain(_native, check))


def _native(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _first_that_fits(quick: Step, thorough: Step) -> Step:
    def step(value: Any) -> Any:
        try:
            return quick(value)
        except Fault:
            return thorough(value)

    return step


def _fitted(part: _Part, wanted: Layout | None, hint: Any) -> _Part:
    """Adapts a part to the layout that a `PortType` asks for, or raises `Unsupported`."""
    if wanted is None or wanted == part.layout:
        return part
    if wanted == JSON and not holds_bytes(part.layout):
        return _as_json(part)
    refusal = Unsupported(f"{quote(wanted.text)} cannot carry {hints.shown(hint)}")
    # JSON fits every type in its JSON form, but here the schema says which form the hint has.
    form = (part.schema or {}).get("type")
    as_document = isinstance(wanted, Json) or wanted in (BYTES, _SCALARS[str])
    if form and not as_document and form != jsonform.schema(wanted)["type"]:
        raise refusal
    try:
        inward, outward = adapter(wanted, part.layout, lenient=True), adapter(part.layout, wanted, lenient=True)
    except Mismatch:
        raise refusal from None
    schema = _as_json(part).schema if isinstance(wanted, Json) and not holds_bytes(part.layout) else None
    return _Part(wanted, chain(inward, part.read), chain(part.write, outward), schema)


def _as_json(part: _Part) -> _Part:
    if isinstance(part.layout, Json):
        return replace(part, layout=JSON)
    read, write = chain(jsonform.reader(part.layout), part.read), chain(part.write, jsonform.writer(part.layout))
    return _Part(JSON, read, write, jsonform.schema(part.layout))


def _nullable(inner: _Part) -> _Part:
    """Binds a member or item that may be None. It becomes JSON, since the type grammar has no null."""
    part = _as_json(inner)
    schema, definitions = _split_definitions(part.schema or {})
    return _Part(
        JSON,
        lambda plain: None if plain is None else part.read(plain),
        lambda value: None if value is None else part.write(value),
        {"anyOf": [schema, {"type": "null"}], **definitions},
    )


def _split_definitions(schema: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Separates a schema from its `$defs`, which must stay at the root when it goes inside another schema."""
    rest = dict(schema)
    return rest, {"$defs": rest.pop("$defs")} if "$defs" in rest else {}


def _port_type(marks: tuple[Any, ...]) -> tuple[str | None, str | None]:
    """Returns the type and the media type that the marks name. If several do, the outermost wins."""
    text = media = None
    for mark in marks:
        if mark is PortType:
            raise Unsupported('PortType needs its arguments, as in PortType("int16")')
        if isinstance(mark, PortType):
            text, media = text if mark.type is None else mark.type, media if mark.media is None else mark.media
    if not isinstance(text, str | None):
        raise Unsupported(f'PortType takes a type as text, such as "int16", not {text!r}')
    if media is not None and not (isinstance(media, str) and _MEDIA.fullmatch(media)):
        raise Unsupported(f'{media!r} is not a media type, such as "audio/wav"')
    return text, media


def _parse(text: str) -> DataType:
    try:
        return parse_strict(text)
    except Malformed as error:
        raise Unsupported(error.detail.rstrip(".")) from None


def _no_port_type(hint: Any) -> Unsupported:
    return Unsupported(
        f"{hints.shown(hint)} is no port type; use str, bytes, int, float, bool, Literal, an Enum, a list, a dict, "
        "a dataclass, a pydantic model or a NumPy array"
    )
