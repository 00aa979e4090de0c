"""Rewrites an annotation into one that pydantic can take, and that has the same values."""

import copy
import dataclasses
import sys
import typing
from collections.abc import Callable, Mapping
from typing import Annotated, Any, get_args, get_origin

import pydantic
import typing_extensions
from pydantic_core import PydanticCustomError, core_schema

from aifu_server.authoring import PortType
from aifu_server.engine.loading.bindings import hints
from aifu_server.engine.loading.bindings.parts import Part, as_json, split_definitions
from aifu_server.model.datatypes.walk import Fault, expected


def is_foreign(kind: Any) -> bool:
    """Returns True for a class that has a binding, but that pydantic does not know."""
    return hints.is_array(kind) or hints.is_image(kind) or hasattr(kind, "__attrs_attrs__")


@dataclasses.dataclass(frozen=True)
class Rewriter:
    """Replaces each `typing.TypedDict` with that of typing_extensions, the only one pydantic takes before 3.12.

    With `bind`, it also hands the classes that pydantic does not know, such as arrays, to their own bindings.
    """

    names: Mapping[str, Any]
    bind: Callable[[Any], Part] | None = None
    _classes: dict[Any, Any] = dataclasses.field(default_factory=dict)

    def __call__(self, hint: Any) -> Any:
        """Returns the hint itself if nothing in it has to change."""
        base, marks = hints.unwrap(hint)
        kind = get_origin(base) or base
        if self.bind and is_foreign(kind):
            stated = tuple(mark for mark in marks if isinstance(mark, PortType))
            return hints.marked(_bound(kind, self.bind(hints.marked(base, stated))), marks)
        if self.bind and (own := hints.python_scalar(kind)):
            return hints.marked(own, marks)
        if hint is base and isinstance(kind, type) and (rewrite := self._way_for(kind)):
            if hint not in self._classes:
                self._classes[hint] = hint  # for where the class contains itself
                self._classes[hint] = rewrite(hint, kind)
            return self._classes[hint]
        given = get_args(hint)
        args = tuple(map(self, given))
        if all(new is old for new, old in zip(args, given, strict=True)):
            return hint
        return hints.union(args) if hints.is_union(hint) else get_origin(hint)[args if len(args) > 1 else args[0]]

    def _way_for(self, kind: type) -> Callable[[Any, Any], Any] | None:
        if not self.bind:
            return self._typed_dict if sys.version_info < (3, 12) and typing.is_typeddict(kind) else None
        if typing_extensions.is_typeddict(kind):
            return self._typed_dict
        if hasattr(kind, "__pydantic_validator__"):
            return self._model if issubclass(kind, pydantic.BaseModel) else None
        if dataclasses.is_dataclass(kind):
            return self._dataclass
        return self._named_tuple if hasattr(kind, "_make") else None

    def _changed(self, members: Mapping[str, Any]) -> dict[str, Any]:
        return {name: new for name, old in members.items() if (new := self(old)) is not old}

    def _dataclass(self, hint: Any, kind: Any) -> Any:
        return (
            _bound(kind, self.bind(hint)) if self.bind and self._changed(hints.field_hints(hint, self.names)) else hint
        )

    def _typed_dict(self, hint: Any, kind: Any) -> Any:
        members = hints.field_hints(hint, self.names)
        for key, member in (members | self._changed(members)).items():
            stated = get_origin(member) in (typing.Required, typing.NotRequired)
            need: Any = typing.Required if key in kind.__required_keys__ else typing.NotRequired
            members[key] = member if stated else need[member]
        return typing.cast(Any, typing_extensions.TypedDict)(kind.__name__, members)

    def _named_tuple(self, hint: Any, kind: Any) -> Any:
        members = hints.field_hints(hint, self.names)
        if not (changed := self._changed(members)):
            return hint
        plain = typing.cast(Any, tuple)[tuple((members | changed).values())]
        return hints.marked(plain, (pydantic.AfterValidator(lambda items: kind._make(items)),))

    def _model(self, hint: Any, kind: Any) -> Any:
        """Lets a subclass read and write the model's JSON, so that its aliases, validators and serializers hold."""
        fields = kind.model_fields
        members = {name: hints.marked(field.annotation, tuple(field.metadata)) for name, field in fields.items()}
        replaced: Any = {name: (new, copy.copy(fields[name])) for name, new in self._changed(members).items()}
        if not replaced:
            return hint
        for _, field in replaced.values():
            field.metadata = []  # it is in the new annotation
        subclass = pydantic.create_model(kind.__name__, __base__=kind, __doc__=kind.__doc__, **replaced)

        def read(value: Any, validate: Any) -> Any:
            return value if isinstance(value, kind) else _as_class(validate(value), kind)

        def write(value: Any, serialize: Any) -> Any:
            return serialize(_as_class(value, subclass) if isinstance(value, kind) else value)

        def describe(schema: Any, handler: Any) -> Any:
            return handler(schema["schema"])  # pydantic would describe what `write` returns, which is anything

        described = pydantic.GetPydanticSchema(get_pydantic_json_schema=describe)
        return Annotated[subclass, pydantic.WrapValidator(read), pydantic.WrapSerializer(write), described]


def _as_class(model: Any, kind: type) -> Any:
    made = copy.copy(model)
    object.__setattr__(made, "__class__", kind)
    return made


def _bound(kind: Any, part: Part) -> Any:
    """Returns a hint for the objects of a class, whose JSON is that of the part."""
    part = as_json(part)
    schema, definitions = split_definitions(part.described)
    if definitions:
        raise hints.NoPortType(f"{hints.shown(kind)} holds a model and lies in JSON; make it a model too")

    def read(value: Any) -> Any:
        try:
            return value if isinstance(value, kind) else part.read(value)  # a validator of the model may have made it
        except Fault as fault:
            raise PydanticCustomError("unfit", "{reason}", {"reason": fault.reason}) from None

    def write(value: Any) -> Any:
        if not isinstance(value, kind | list):
            raise expected(f"a {hints.shown(kind)}", value)  # so a union tries its next member
        return part.write(value)

    both = core_schema.json_or_python_schema(
        core_schema.no_info_plain_validator_function(read),
        core_schema.is_instance_schema(kind),
        serialization=core_schema.plain_serializer_function_ser_schema(write, when_used="json"),
    )
    return Annotated[Any, pydantic.GetPydanticSchema(lambda *_: {**both}, lambda *_: copy.deepcopy(schema))]
