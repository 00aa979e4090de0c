"""Derives a port's type from a Python annotation, with the conversions between plain and Python values."""

import copy
import dataclasses
import enum
import inspect
import pathlib
import re
import sys
from collections import abc
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args, get_origin

from aifu_server.authoring import PortType, Reject
from aifu_server.engine.loading.bindings import fields, hints, json
from aifu_server.engine.loading.bindings.hints import NoPortType, Unsupported
from aifu_server.engine.loading.bindings.parts import Part, as_json, fitted, nullable, split_definitions
from aifu_server.engine.loading.bindings.paths import delivering, path_part
from aifu_server.engine.loading.native import PLAIN, Delivery, Form, Native, duplicate, is_record, pickled
from aifu_server.model.datatypes import DataType, jsonform, parse_strict, values
from aifu_server.model.datatypes.defaults import Generated
from aifu_server.model.datatypes.layouts import (
    BYTES,
    JSON,
    SCALARS,
    Array,
    Json,
    Layout,
    Number,
    Object,
    Record,
    holds_bytes,
)
from aifu_server.model.datatypes.tensors import builtin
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
    schema: dict[str, Any] | None
    part: Part
    hint: Any
    """The annotation without its marks, or None if values always go to other modules in their plain form."""
    kinds: frozenset[str]
    """Which of `"file"` and `"image"` its values hold."""

    def to_python(self, value: Any, delivery: Delivery = PLAIN) -> Any:
        """Returns a value that the module may keep and change, or raises `Reject`."""
        try:
            if type(value) is Native:
                return self.part.accept(value.take())
            return delivering(delivery, self.part.read, value) if self.kinds else self.part.read(value)
        except Fault as fault:
            raise Reject(f"Input {quote(self.port)} is not valid at ${fault.path}: {fault.reason}.") from None

    def to_plain(self, value: Any, form: Form | None = None, delivery: Delivery = PLAIN) -> Any:
        """Returns a plain value, or a `Native` in that form. It shares nothing with `value`. Raises `BadResult`."""
        try:
            if form is None:
                return delivering(delivery, self.part.write, value) if self.kinds else self.part.write(value)
            kept = self.part.copy(value)
            if not form.used:
                return None
            plain = self.part.write(value) if form.plain else None
            try:
                sent = pickled(kept, private=not self.type.is_object) if form.pickled else None
            except Fault:
                if self.type.is_object:
                    raise
                return self.part.write(value)  # a class that is made inside a function has no name to be pickled by
            return Native(kept, form.readers, sent, plain)
        except Fault as fault:
            raise BadResult(
                f"The value for output {quote(self.port)} is not a valid {quote(self.type.text)} "
                f"at ${fault.path}: {fault.reason}."
            ) from None


def bind(port: str, hint: Any, *, output: bool = False, names: abc.Mapping[str, Any] | None = None) -> Binding:
    """Returns the binding for an annotation without its `| None`, or raises `Unsupported`.

    `names` are used to evaluate the annotations of a dataclass's fields.
    """
    binder = _Binder(port, names or {}, output)
    base, marks = hints.unwrap(hint)
    try:
        part = binder.part(hint, None)
    except NoPortType as error:
        if _port_type(marks) != PortType():
            raise
        part = _object_part(base)
        return Binding(port, DataType.of(part.layout), {"description": str(error)}, part, base, frozenset())
    # The type is parsed from its text, so that the grammar's limits hold and a description can repeat the type.
    datatype = _parse(part.layout.text)
    schema = part.schema if datatype.is_json or part.schema != datatype.json_schema() else None
    fields.drop_unwritable(schema)
    base = dict if json.is_free_form(base) else base
    as_it_is = part.keep is not None and "file" not in binder.kinds
    return Binding(port, datatype, schema, part, base if as_it_is else None, frozenset(binder.kinds))


@dataclass(frozen=True)
class _Binder:
    port: str
    names: abc.Mapping[str, Any]
    output: bool
    inside: tuple[type, ...] = ()
    depth: int = 0
    """Counts the lists around the annotation. Anything else around it counts twice."""
    kinds: set[str] = field(default_factory=set)

    def _inner(self, depth: int, *classes: type) -> "_Binder":
        return replace(self, inside=(*self.inside, *classes), depth=self.depth + depth)

    def part(self, hint: Any, wanted: Layout | None) -> Part:
        """Binds an annotation. `wanted` is the layout that an enclosing `PortType` asks for."""
        hint, optional = hints.split_optional(hint)
        if optional:
            return fitted(nullable(self._inner(2).part(hint, None)), wanted, hint)
        base, marks = hints.unwrap(hint)
        stated = _port_type(marks)
        wanted = wanted or (None if stated.type is None else _parse(stated.type).layout)
        # Bytes outside a model are base64 in JSON already, and must not be decoded twice.
        constraints = tuple(mark for mark in fields.constraints_in(marks) if not fields.is_base64(mark))
        part = self._natural(base, wanted, stated)
        if part is None:
            # With any `Field`, pydantic writes even a bare dict, and takes more than JSON does, such as int keys.
            blank = tuple(type(mark)() for mark in marks if fields.is_field(mark))
            part = self._json(hints.marked(base, constraints or blank))
            if constraints and not self.output:
                part = replace(part, accept=part.copy)
        elif constraints:
            check, bounds = json.constraint_check(hints.marked(base, constraints))
            read, accept = chain(part.read, check), chain(part.accept, check)
            part = replace(part, read=read, accept=accept, schema=part.described | bounds)
        part = fitted(part, wanted, base)
        notes = fields.notes_in(marks)
        return replace(part, media=stated.media or part.media, schema=part.described | notes if notes else part.schema)

    def _json(self, hint: Any) -> Part:
        return json.json_part(hint, self.names, lambda member: self._inner(2).part(member, None), output=self.output)

    def _natural(self, hint: Any, wanted: Layout | None, stated: PortType) -> Part | None:
        """Binds an annotation to the layout nearest to `wanted`. Returns None if it can only be JSON."""
        kind, args = get_origin(hint) or hint, get_args(hint)
        if hints.is_array(kind):
            from aifu_server.engine.loading.bindings.numpy import array_part

            torch = sys.modules["torch"] if kind.__module__ == "torch" else None
            return array_part(hint, None if isinstance(wanted, Json) else wanted, stated, torch)
        if stated.dtype is not None or stated.shape is not None:
            raise Unsupported(f"PortType takes a dtype and a shape only for an array, not for {hints.shown(hint)}")
        if hints.is_union(hint) or hint is Any:
            return None
        if kind is Literal:
            return self._choice({(type(value), value): value for value in args}, wanted)
        if inspect.ismodule(kind):
            raise Unsupported(f"{kind.__name__} is a Python module; name a class in it, as in Image.Image")
        if not isinstance(kind, type) or kind is type(None):
            raise Unsupported(
                f"{hints.shown(hint)} is no class; name one, such as str, bytes, list[int] or a dataclass"
            )
        if kind in _SCALARS:
            return _scalar(kind, wanted)
        if (json.is_free_form(hint) and isinstance(wanted, Record)) or (hint is list and isinstance(wanted, Array)):
            return _unannotated(wanted)
        if kind in _COLLECTIONS:
            return self._array(hint, _COLLECTIONS[kind], wanted)
        if issubclass(kind, enum.Enum):
            return self._choice({(type(member.value), member.value): member for member in kind}, wanted)
        if kind in (dict, abc.Mapping) and args[:1] == (str,) and len(args) == 2:
            return self._arrays_by_name(args[1])
        if is_record(kind) and not hasattr(kind, "__pydantic_validator__"):
            return self._struct(hint)
        if issubclass(kind, (abc.Mapping, abc.Set, tuple)) or hasattr(kind, "__pydantic_validator__"):
            return None
        return self._of_class(kind, wanted, stated.media)

    def _of_class(self, kind: type, wanted: Layout | None, media: str | None) -> Part:
        if (kind.__module__, kind.__name__) in json.TEXTUAL:
            return json.textual_part(kind)
        if kind is pathlib.Path:
            self.kinds.add("file")
            return path_part(self.port, media, whole=self.depth < 2 and wanted in (None, BYTES))
        if hints.is_image(kind):
            from aifu_server.engine.loading.bindings.images import image_part

            self.kinds.add("image")
            return image_part(media, self.output)
        if kind.__module__ == "numpy" and isinstance(layout := SCALARS.get(kind.__name__), Number):
            return replace(_scalar(float if layout.is_float else int, layout), read=kind)
        if own := hints.python_scalar(kind):
            return _scalar(own, wanted)
        if hasattr(kind, "__get_pydantic_core_schema__"):  # such as HttpUrl
            part = self._json(kind)
            return replace(part, layout=_SCALARS[str]) if part.described.get("type") == "string" else part
        raise NoPortType(f"{hints.shown(kind)} has no port type")

    def _choice(self, options: dict[tuple[type, Any], Any], wanted: Layout | None) -> Part | None:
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

        try:
            choices = {"enum": list(map(scalar.to_json, allowed))}
        except Fault:  # JSON has no infinity
            choices = {}
        return Part(scalar.layout, choose, write, {"type": scalar.described["type"], **choices})

    def _array(self, hint: Any, collect: Step, wanted: Layout | None) -> Part | None:
        args, fixed = get_args(hint), hints.fixed_tuple(hint)
        if not args or any(member != fixed[0] for member in fixed):
            return None
        shape = wanted if isinstance(wanted, Array) else None
        item = self._inner(1 if wanted is None else 2).part(args[0], shape.item if shape else None)
        length = len(fixed) or (shape.length if shape else None)
        layout = Array(item.layout, length)
        read = list if item.read is same else each(item.read, length)
        write = each(item.write, length)
        if args[0] in (int, float) and isinstance(item.layout, Number):
            write = _first_that_fits(values.checker(layout), chain(write, values.checker(layout)))
        elif holds_bytes(layout):
            write = chain(write, bytes)
        items, definitions = split_definitions(item.described)
        schema = jsonform.schema(layout) | ({} if holds_bytes(layout) else {"items": items, **definitions})
        part = Part(layout, chain(read, collect), chain(_listed, write), schema, files=item.files)
        if item.keep:
            accept = same if item.accept is same else chain(each(item.accept), collect)
            part = replace(part, keep=chain(_listed, chain(each(item.keep, length), collect)), accept=accept)
        if item.layout != JSON or shape:
            return part
        return replace(part, layout=JSON, read=chain(each(item.read, length), collect))

    def _arrays_by_name(self, hint: Any) -> Part | None:
        """Binds a `dict[str, T]` to JSON where `T` is an array, which pydantic does not know."""
        kind = hints.unwrap(hint)[0]
        if getattr(get_origin(kind) or kind, "__module__", "") not in ("numpy", "torch"):
            return None
        item = as_json(self._inner(2).part(hint, None))

        def by_name(step: Step) -> Step:
            def walk(value: Any) -> dict[str, Any]:
                if not isinstance(value, abc.Mapping):
                    raise expected("an object", value)
                return {values.string(key): step(member) for key, member in value.items()}

            return walk

        schema = {"type": "object", "additionalProperties": item.described}
        return Part(JSON, by_name(item.read), by_name(item.write), schema, by_name(item.copy), by_name(item.accept))

    def _struct(self, record: Any) -> Part:
        cls = get_origin(record) or record
        declared, keywords = fields.declared_in(cls)
        if cls in self.inside or not declared:
            fault = "contains itself" if declared else "has no fields"
            raise NoPortType(f"the dataclass {cls.__name__} {fault}, which a struct cannot do; use a pydantic model")
        inner, annotations = self._inner(2, cls), hints.field_hints(record, self.names)
        if any(isinstance(hint, dataclasses.InitVar) and not hasattr(cls, name) for name, hint in annotations.items()):
            raise NoPortType(f"the dataclass {cls.__name__} has an InitVar without a default, which no port can fill")
        parts, properties = {}, {}
        definitions: dict[str, Any] = {}
        for member in declared:
            hint, default, constant = _member_default(member, annotations.get(member.name, object))
            try:
                parts[member.name] = part = inner.part(hint, None)
            except Unsupported as error:
                raise type(error)(f"in {cls.__name__}.{member.name}, {error}") from None
            schema, more = split_definitions(part.described)
            properties[member.name] = schema if self.output else _with_default(schema, part, default, constant)
            definitions |= more.get("$defs", {})
        read_members = members({name: part.read for name, part in parts.items()})
        write_members = members({name: part.write for name, part in parts.items()})
        copy_members = members({name: part.copy for name, part in parts.items()})
        set_later = [member.name for member in declared if not member.init]

        def read(plain: Any) -> Any:
            given = read_members(plain)
            later = [(name, given.pop(name)) for name in set_later]
            try:
                made = cls(**({keywords[name]: value for name, value in given.items()} if keywords else given))
            except ValueError as error:  # the class's own check, which counts as in a pydantic model
                raise Fault(str(next(iter(error.args), "its class refuses it")).rstrip(".")) from None
            for name, value in later:
                object.__setattr__(made, name, value)
            return made

        def members_of(value: Any) -> dict[str, Any]:
            if not isinstance(value, cls):
                raise expected(f"a {cls.__name__}", value)
            return {name: getattr(value, name) for name in parts if hasattr(value, name)}

        def keep(value: Any) -> Any:
            copies = copy_members(members_of(value))
            made = copy.copy(value)
            further = {name: item for name, item in getattr(value, "__dict__", {}).items() if name not in parts}
            for name, item in (copies | duplicate(further)).items():
                object.__setattr__(made, name, item)
            return made

        def accept(value: Any) -> Any:
            members(checks)({name: getattr(value, name) for name in checks})
            return value

        checks = {name: part.accept for name, part in parts.items() if part.accept is not same}
        layout = Record(tuple((name, part.layout) for name, part in parts.items()))
        required = [name for name, own in properties.items() if "default" not in own and type(own) is not Generated]
        schema = jsonform.schema(layout) | {"properties": properties, "required": required}
        schema |= {"$defs": definitions} if definitions else {}
        return Part(layout, read, chain(members_of, write_members), schema, keep, accept if checks else same)


def _member_default(member: "dataclasses.Field[Any]", hint: Any) -> tuple[Any, Callable[[], Any] | None, bool]:
    if member.default_factory is not dataclasses.MISSING:
        return hint, member.default_factory, fields.is_constant(member.default_factory)
    return fields.with_default(
        hint, inspect.Parameter.empty if member.default is dataclasses.MISSING else member.default
    )


def _with_default(schema: dict[str, Any], part: Part, default: Callable[[], Any] | None, constant: bool) -> Any:
    if default is None or constant:
        return schema | (fields.default_schema(part, default) if default else {})
    generated = Generated(schema)
    generated.make = lambda: part.to_json(default())
    return generated


def _object_part(hint: Any) -> Part:
    """Binds an annotation whose values pass only between modules."""
    kind = get_origin(hint) or hint

    def check(value: Any) -> Any:
        try:
            fits = hints.is_union(hint) or isinstance(value, kind)
        except TypeError:  # a Protocol or a TypedDict
            fits = True
        if not fits:
            raise expected(f"a {hints.shown(kind)}", value)
        return value

    def refuse(value: Any) -> Any:
        raise Fault("it passes only between modules")

    name = f"{hint.__module__}.{hint.__qualname__}" if hint is kind else hints.shown(hint)
    return Part(
        Object(f"Python {name.replace('aifu_store.', '')}"), refuse, refuse, None, chain(check, duplicate), check
    )


def _scalar(kind: type, wanted: Layout | None) -> Part:
    layout = _SCALARS[kind]
    if isinstance(layout, Number) and isinstance(wanted, Number):
        if layout.is_float and not wanted.is_float:
            raise Unsupported(f"{quote(wanted.text)} cannot carry float")
        if layout.is_float == wanted.is_float:
            layout = wanted
    return Part(layout, same, _forgiving_scalar(layout) or values.checker(layout))


def _unannotated(layout: Layout) -> Part:
    """Binds a bare dict or list. It holds the plain value itself, so bytes in it are bytes and not base64."""
    read = list if holds_bytes(layout) else values.checker(layout)
    return Part(layout, read, chain(builtin, values.checker(layout, _forgiving_scalar)))


def _forgiving_scalar(layout: Layout) -> Step | None:
    """Returns a check that also takes NumPy's scalars, or None where none is needed, as for strings."""
    if layout not in (*SCALARS.values(), BYTES) or layout == _SCALARS[str]:
        return None
    check = values.checker(layout)
    return _first_that_fits(check, chain(builtin, check))


def _listed(value: Any) -> Any:
    """Returns an array as a list: of numbers for a vector, and else of its rows, which keep their dtype."""
    if type(value) is list:
        return value
    if isinstance(value, hints.library_class("numpy", "matrix")):  # its rows would be matrices again
        return list(value.A)
    return list(value) if getattr(value, "ndim", 0) > 1 and hasattr(value, "dtype") else builtin(value)


def _first_that_fits(quick: Step, thorough: Step) -> Step:
    def step(value: Any) -> Any:
        try:
            return quick(value)
        except Fault:
            return thorough(value)

    return step


def _port_type(marks: tuple[Any, ...]) -> PortType:
    """Returns all that the `PortType` marks say. If several name the same thing, the outermost wins."""
    stated = PortType()
    for mark in marks:
        if mark is PortType:
            raise Unsupported('PortType needs its arguments, as in PortType("int16")')
        if isinstance(mark, PortType):
            stated = replace(stated, **{name: value for name, value in vars(mark).items() if value is not None})
    text, media = stated.type, stated.media
    if not isinstance(text, str | None):
        raise Unsupported(f'PortType takes a type as text, such as "int16", not {text!r}')
    if media is not None and not (isinstance(media, str) and _MEDIA.fullmatch(media)):
        raise Unsupported(f'{media!r} is not a media type, such as "audio/wav"')
    return stated


def _parse(text: str) -> DataType:
    try:
        return parse_strict(text)
    except Malformed as error:
        raise Unsupported(error.detail.rstrip(".")) from None
