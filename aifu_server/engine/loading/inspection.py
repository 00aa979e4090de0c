"""Reads a module's ports from its signature, and explains what is wrong with a signature that cannot be one."""

import dataclasses
import inspect
import math
import re
from collections import abc
from collections.abc import Callable
from typing import Any, get_args, get_origin

from aifu_server.authoring import Context, Declaration, Runs, declaration_of
from aifu_server.engine.loading import callables
from aifu_server.engine.loading.bindings import fields, hints
from aifu_server.engine.loading.bindings.core import Binding, bind
from aifu_server.engine.loading.spec import ModuleSpec
from aifu_server.model.datatypes import footprint, same_kind
from aifu_server.model.graph import Port, Signature
from aifu_server.model.names import fold

_PORT_NAME = re.compile(r"(?=.*[^\W_])\w[\w-]{0,127}")
_MODULE_NAME = re.compile(r"(?=.*[^\W_])\w[\w.-]{0,127}")
_ITERATORS = (abc.Iterator, abc.Iterable, abc.Generator)
_ASYNC_ITERATORS = (abc.AsyncIterator, abc.AsyncIterable, abc.AsyncGenerator)
_EMPTY = inspect.Parameter.empty
_LARGEST_DEFAULT = 1 << 14
"""A larger default, such as a table of weights, is not published."""

_PLAIN = "@aim\ndef shout(text: str, suffix: str | None = None) -> str: ..."
_TYPED = '@aim\ndef scale(level: Annotated[int, PortType("int16")], samples: list[float]) -> list[float]: ...'
_OPTIONS = '@aim(name="Shout", outputs="Loud", runs="thread", replicas=4, timeout=20)\ndef shout(text: str) -> str: ...'
_SEVERAL = '@aim(outputs=("Short", "Long"))\ndef route(text: str) -> tuple[str | None, str | None]: ...'
_GENERATOR = (
    "@aim\ndef words(text: str) -> Iterator[str]:  # async def: AsyncIterator[str]\n    yield from text.split()"
)
_GATHER = "@aim\ndef join(words: Iterator[str]) -> str: ...  # async def: AsyncIterator[str]"
_BATCH = "@aim(batch=32)\ndef embed(text: list[str], hint: list[str | None]) -> list[list[float]]: ..."
_WARM = (
    "@shared\ndef model(context: Context): ...\n@aim(warm=model)\ndef answer(text: str, context: Context) -> str: ..."
)
_CLASS = "@aim\n@dataclass\nclass Tally:\n    total: int = 0\n    def __call__(self, amount: int) -> int: ..."


class InvalidModule(Exception):
    """Says what is wrong with a module, and shows a correct example."""


class _Wrong(Exception):
    def __init__(self, cause: str, example: str) -> None:
        self.cause, self.example = cause, example


def inspect_module(code: Any, variable: str = "module") -> ModuleSpec:
    """Returns the spec of marked code, or raises `InvalidModule`. Code that has no name takes its variable's."""
    name = getattr(code, "__name__", variable)
    try:
        declaration = declaration_of(code)
        if declaration is None:
            raise _Wrong("it is not marked with @aim", _PLAIN)
        return _Reader(code, declaration).spec(name)
    except _Wrong as wrong:
        example = "".join(f"\n    {line}" for line in wrong.example.splitlines())
        cause = wrong.cause if wrong.cause.endswith("?") else f"{wrong.cause}."
        raise InvalidModule(f"{name!r} cannot be a module: {cause} The right shape:\n{example}") from None


class _Reader:
    def __init__(self, code: Any, declaration: Declaration) -> None:
        _check_options(declaration)
        self.code, self.declaration = code, declaration
        self.is_class = inspect.isclass(code)
        self.batched = declaration.batch is not None
        self.branches: frozenset[int] = frozenset()
        self.function, self.call = _call_of(code)
        self.names = {**(vars(code) if self.is_class else {}), **hints.local_names(self.function)}
        # A decorator's wrapper is a plain function, whatever it wraps.
        layers = (callables.outermost(self.function if self.is_class else code), callables.innermost(self.function))
        async_generator = any(map(inspect.isasyncgenfunction, layers))
        self.is_async = async_generator or any(map(inspect.iscoroutinefunction, layers))
        self.generator = async_generator or any(map(inspect.isgeneratorfunction, layers))

    def spec(self, own_name: str) -> ModuleSpec:
        name = own_name if self.declaration.name is None else self.declaration.name
        if not (isinstance(name, str) and _MODULE_NAME.fullmatch(name)):
            raise _Wrong(f"the name {name!r} must be up to 128 letters, digits, '_', '-' and '.'", _OPTIONS)
        if self.batched and (self.is_class or self.generator):
            raise _Wrong("only a function that returns a list can batch, not a class or a generator", _BATCH)
        context = None
        inputs: list[Port] = []
        bindings, parameters, own_defaults = [], [], set()
        for parameter in self.call.parameters.values():
            hint = self._parameter_hint(parameter)
            if _is_context(hint):
                if context:
                    raise _Wrong("it has two Context parameters", _PLAIN)
                context = parameter.name
                continue
            hint, default, constant = fields.with_default(hint, parameter.default)
            binding, optional, stream = self._input(parameter.name, hint, default is not None)
            binding = self._annotated(binding, default if constant and not (stream or self.batched) else None)
            inputs.append(_port(binding, inputs, optional=optional, stream=stream))
            bindings.append(binding)
            parameters.append((parameter.name, None if stream else binding.to_python, default))
            if parameter.default is not _EMPTY and not fields.is_field(parameter.default):
                own_defaults.add(parameter.name)
        if self.batched and not inputs:
            raise _Wrong("a batching module needs an input", _BATCH)
        results, returns_tuple = self._outputs()
        outputs: list[Port] = []
        for binding in results:
            outputs.append(_port(binding, outputs, optional=False, stream=self.generator))
        saved = dataclasses.is_dataclass(self.code)
        return ModuleSpec(
            Signature(
                name, tuple(inputs), tuple(outputs), self.generator, self.is_class, _summary(self.code), self.branches
            ),
            self.code,
            self.declaration,
            is_class=self.is_class,
            is_async=self.is_async,
            saved_fields=tuple(field.name for field in dataclasses.fields(self.code)) if saved else None,
            batched=self.batched,
            context=context,
            init_context=self._init_context(saved) if self.is_class else None,
            input_bindings=tuple(bindings),
            output_bindings=results,
            heavy=frozenset().union(*(binding.kinds for binding in (*bindings, *results))),
            own_defaults=frozenset(own_defaults),
            _parameters=tuple(parameters),
            _returns_tuple=returns_tuple,
        )

    def _parameter_hint(self, parameter: inspect.Parameter) -> Any:
        if parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            kind = parameter.kind.description
            raise _Wrong(f"the parameter {parameter.name!r} is {kind}, but each port is passed by its name", _PLAIN)
        return self._hint(parameter.annotation, f"the parameter {parameter.name!r}")

    def _hint(self, annotation: Any, what: str) -> Any:
        if annotation is _EMPTY:
            raise _Wrong(f"{what} has no type annotation", _PLAIN)
        try:
            return hints.hint_of(self.function, annotation, self.names)
        except hints.Unsupported as error:
            raise _Wrong(f"for {what}, {error}", _PLAIN) from None

    def _annotated(self, binding: Binding, default: Callable[[], Any] | None) -> Binding:
        """Adds to an input's schema its default, and what the docstring says of it."""
        more = fields.default_schema(binding.part, default) if default and default() is not None else {}
        more = more if footprint(more) < _LARGEST_DEFAULT else {}
        text = fields.documented(inspect.getdoc(self.function) or "", binding.port)
        if text and "description" not in (binding.schema or {}):
            more["description"] = text
        schema = binding.type.json_schema() if binding.schema is None else binding.schema
        return dataclasses.replace(binding, schema=schema | more) if more else binding

    def _input(self, name: str, hint: Any, has_default: bool) -> tuple[Binding, bool, bool]:
        """Returns the binding, whether the input is optional, and whether it is an iterator."""
        hint, nullable = hints.split_optional(hint)
        optional = nullable or has_default
        if self.batched:
            hint, nullable = hints.split_optional(_batch_item(hint, f"the parameter {name!r}"))
            if optional and not nullable:
                raise _Wrong(f"the optional input {name!r} must be list[T | None]: any item may lack it", _BATCH)
            return self._bind(name, hint, output=False), nullable, False
        stream = _is_iterator(hint)
        if stream:
            hint, _ = hints.split_optional(self._stream_item(hint, f"the parameter {name!r}", _GATHER))
        return self._bind(name, hint, output=False), optional, stream

    def _outputs(self) -> tuple[tuple[Binding, ...], bool]:
        """Returns the outputs' bindings, and whether the code returns their values in a tuple."""
        hint = self._hint(self.call.return_annotation, "the result (write `-> None` if there is none)")
        if self.generator:
            hint = self._stream_item(hint, "a generator's result", _GENERATOR)
        elif _is_iterator(hints.split_optional(hint)[0]):
            raise _Wrong("its result is annotated as an iterator, but it has no `yield`", _GENERATOR)
        elif self.batched and hint is not type(None):
            hint = _batch_item(hint, "the result")
        hint, _ = hints.split_optional(hint)
        given = self.declaration.outputs
        names = ("Output",) if given is None else (given,) if isinstance(given, str) else tuple(given)
        if hint in (None, type(None)):
            if given:
                raise _Wrong("it names outputs, but its result is annotated None", _OPTIONS)
            return (), False
        base, marks = hints.unwrap(hint)
        members = () if marks and len(names) == 1 else hints.fixed_tuple(base)
        if len(names) != (len(members) or 1):
            returned = f"a tuple of {len(members)}" if members else "one value"
            raise _Wrong(f"it returns {returned}, but `outputs` names {len(names)}", _SEVERAL)
        self.branches = frozenset(index for index, each in enumerate(members) if hints.split_optional(each)[1])
        pairs = zip(names, members or (hint,), strict=True)
        bindings = tuple(self._bind(name, hints.split_optional(each)[0], output=True) for name, each in pairs)
        return bindings, bool(members)

    def _stream_item(self, hint: Any, what: str, example: str) -> Any:
        base, marks = hints.unwrap(hint)
        if get_origin(base) not in (_ASYNC_ITERATORS if self.is_async else _ITERATORS) or not get_args(base):
            needed = "AsyncIterator[T] in an `async def`" if self.is_async else "Iterator[T] in a plain `def`"
            raise _Wrong(f"{what} must be annotated {needed}, not {hints.shown(hint)}", example)
        return hints.marked(get_args(base)[0], marks)

    def _bind(self, name: Any, hint: Any, *, output: bool) -> Binding:
        what = f"{'output' if output else 'input'} {name!r}"
        if not (isinstance(name, str) and _PORT_NAME.fullmatch(name)):
            raise _Wrong(f"the name of {what} must be up to 128 letters, digits, '_' and '-'", _OPTIONS)
        try:
            return bind(name, hint, output=output, names=self.names)
        except hints.Unsupported as error:
            raise _Wrong(f"for {what}, {error}", _TYPED) from None

    def _init_context(self, saved: bool) -> str | None:
        """Checks the constructor, and returns the name of its `Context` parameter if it has one."""
        if inspect.isabstract(self.code):
            raise _Wrong("the class is abstract", _CLASS)
        initialise = self.code.__init__
        if not inspect.isfunction(initialise):
            return None
        context = None
        for parameter in list(inspect.signature(initialise).parameters.values())[1:]:
            if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                continue
            try:
                wants_context = _is_context(hints.hint_of(initialise, parameter.annotation, self.names))
            except hints.Unsupported:
                wants_context = False  # it is no port, so its annotation need not be readable
            if wants_context and saved:
                raise _Wrong("a dataclass's fields are saved, which a Context cannot be; take it in __call__", _CLASS)
            if wants_context and context is None and parameter.kind is not parameter.POSITIONAL_ONLY:
                context = parameter.name
            elif parameter.default is _EMPTY:
                raise _Wrong(f"{parameter.name!r} needs a default, since the class is made without arguments", _CLASS)
        return context


def _check_options(declaration: Declaration) -> None:
    for option, count in (("replicas", declaration.replicas), ("batch", declaration.batch)):
        if count is not None and (type(count) is not int or count < 1):
            raise _Wrong(f"`{option}` must be a whole number from 1, not {count!r}", _OPTIONS)
    for option, seconds in (("timeout", declaration.timeout), ("load_timeout", declaration.load_timeout)):
        if seconds is not None and (type(seconds) not in (int, float) or not 0 < seconds < math.inf):
            raise _Wrong(f"`{option}` must be a number of seconds above 0, not {seconds!r}", _OPTIONS)
    if declaration.retries is not None and (type(declaration.retries) is not int or declaration.retries < 0):
        raise _Wrong(f"`retries` must be a whole number from 0, not {declaration.retries!r}", _OPTIONS)
    if declaration.warm is not None and callables.warm_parameters(declaration.warm) is None:
        raise _Wrong("`warm` must be a function that takes nothing, or a Context; do not call it there", _WARM)
    if declaration.runs not in (None, *get_args(Runs)):
        raise _Wrong(f"`runs` must be one of {get_args(Runs)}, not {declaration.runs!r}", _OPTIONS)
    if not isinstance(declaration.outputs, str | tuple | list | None):
        raise _Wrong(f"`outputs` must be a name or a tuple of names, not {declaration.outputs!r}", _SEVERAL)


def _call_of(code: Any) -> tuple[Callable[..., Any], inspect.Signature]:
    """Returns the function that a call runs, and its signature without `self`."""
    if not inspect.isclass(code):
        try:
            return callables.innermost(code), callables.signature_of(code)
        except ValueError:
            raise _Wrong("it has no signature; call it from a function that has one", _PLAIN) from None
    found = next((vars(base)["__call__"] for base in code.__mro__ if "__call__" in vars(base)), None)
    function = getattr(found, "__func__", found)
    if not callable(function) or not inspect.isfunction(inspect.unwrap(function)):
        raise _Wrong("the class has no __call__ method", _CLASS)
    call = inspect.signature(function)
    if isinstance(found, staticmethod):
        return function, call
    if not call.parameters:
        raise _Wrong("its __call__ method lacks `self`", _CLASS)
    return function, call.replace(parameters=list(call.parameters.values())[1:])


def _is_context(hint: Any) -> bool:
    return hints.unwrap(hints.split_optional(hint)[0])[0] is Context


def _is_iterator(hint: Any) -> bool:
    base, _ = hints.unwrap(hint)
    return (get_origin(base) or base) in _ITERATORS + _ASYNC_ITERATORS


def _batch_item(hint: Any, what: str) -> Any:
    base, marks = hints.unwrap(hint)
    if get_origin(base) not in (list, abc.Sequence) or not get_args(base):
        raise _Wrong(f"with `batch`, {what} must be annotated list[T], not {hints.shown(hint)}", _BATCH)
    if marks:
        raise _Wrong(f"with `batch`, the port carries one item of {what}: write list[Annotated[T, ...]]", _BATCH)
    return get_args(base)[0]


def _port(binding: Binding, earlier: list[Port], *, optional: bool, stream: bool) -> Port:
    if twin := next((port for port in earlier if fold(port.name) == fold(binding.port)), None):
        cause = f"the ports {twin.name!r} and {binding.port!r} have one name, since case, '_' and '-' do not count"
        raise _Wrong(cause, _SEVERAL)
    number = 1 + sum(same_kind(port.type, binding.type) for port in earlier)
    part = binding.part
    details = {"hint": binding.hint, "files": part.files, "any_rank": part.any_rank}
    return Port(binding.port, binding.type, number, optional, stream, part.media, binding.schema, **details)


def _summary(code: Any) -> str:
    text = code.__doc__ if isinstance(code.__doc__, str) else ""
    if dataclasses.is_dataclass(code) and text.startswith(f"{code.__name__}("):  # type: ignore[union-attr]
        return ""  # written by @dataclass, not by the author
    return " ".join(re.split(r"\n\s*\n", text.strip())[0].split())
