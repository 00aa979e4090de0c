"""Evaluates type annotations and takes them apart, however they are spelled."""

import contextlib
import inspect
import sys
import types
import typing
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Union, get_args, get_origin


class Unsupported(Exception):
    """An annotation cannot be a port's. The message is a clause that says why."""


class NoPortType(Unsupported):
    """An annotation has no bytes or JSON, so its values can pass only between modules."""


def hint_of(function: Callable[..., Any], annotation: Any, names: Mapping[str, Any]) -> Any:
    """Returns one annotation of a function, with its quoted or postponed parts evaluated."""
    holder = types.SimpleNamespace(__annotations__={"hint": annotation})
    try:
        scope = getattr(inspect.unwrap(function), "__globals__", {})
        return typing.get_type_hints(holder, scope, dict(names), include_extras=True)["hint"]
    except Exception as error:
        raise _unresolved(error) from None


def field_hints(hint: Any, names: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the annotations of a class's fields. In `Box[int]`, `int` stands for the class's type variable."""
    cls = get_origin(hint) or hint
    try:
        try:
            found = typing.get_type_hints(cls, include_extras=True)
        except Exception:
            found = typing.get_type_hints(cls, localns={**names, cls.__name__: cls}, include_extras=True)
    except Exception as error:
        raise _unresolved(error) from None
    given = dict(zip(getattr(cls, "__parameters__", ()), get_args(hint), strict=False))
    return {name: _filled(each, given) for name, each in found.items()} if given else found


def _filled(hint: Any, given: dict[Any, Any]) -> Any:
    if get_origin(hint) and (variables := getattr(hint, "__parameters__", ())):
        return hint[tuple(given.get(each, each) for each in variables)]
    return given.get(hint, hint) if isinstance(hint, typing.TypeVar) else hint


def local_names(function: Callable[..., Any]) -> dict[str, Any]:
    """Returns the local names around a nested function. Python keeps only those that its body uses."""
    inner = inspect.unwrap(function)
    names = {}
    if inspect.isfunction(inner):
        for name, cell in zip(inner.__code__.co_freevars, inner.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # not assigned yet
                names[name] = cell.cell_contents
    return names


def unwrap(hint: Any) -> tuple[Any, tuple[Any, ...]]:
    """Returns the type behind any `Annotated`, `NewType` and `type` statement, and its marks, innermost first."""
    marks: tuple[Any, ...] = ()
    while True:
        origin = get_origin(hint)
        if hint is library_class("numpy.typing", "ArrayLike"):
            hint = sys.modules["numpy"].ndarray
        elif origin is Annotated:
            hint, marks = hint.__origin__, (*hint.__metadata__, *marks)
        elif isinstance(hint, typing.NewType):
            hint = hint.__supertype__
        elif type(origin or hint).__name__ == "TypeAliasType":
            hint = origin.__value__[get_args(hint)] if origin else hint.__value__
        else:
            return hint, marks


def marked(hint: Any, marks: tuple[Any, ...]) -> Any:
    """Returns the hint in `Annotated` with these marks, which are its metadata."""
    return Annotated[(hint, *marks)] if marks else hint


def is_array(kind: Any) -> bool:
    return kind is library_class("numpy", "ndarray") or kind is library_class("torch", "Tensor")


def is_image(kind: Any) -> bool:
    return kind is library_class("PIL.Image", "Image")


def python_scalar(kind: Any) -> type | None:
    """Returns Python's class for one of NumPy's scalar classes, such as `float` for `np.floating`."""
    if isinstance(kind, type) and not issubclass(kind, library_class("numpy", "timedelta64")):
        for name, own in (("floating", float), ("integer", int), ("bool_", bool), ("str_", str)):
            if issubclass(kind, library_class("numpy", name)):
                return own
    return None


def library_class(module: str, name: str) -> Any:
    """Returns a library's class, or one that nothing has if no module has imported that library."""
    return getattr(sys.modules.get(module), name, Unsupported)


def is_union(hint: Any) -> bool:
    return get_origin(hint) in (Union, types.UnionType)


def union(options: tuple[Any, ...]) -> Any:
    return Union[options]  # noqa: UP007


def split_optional(hint: Any) -> tuple[Any, bool]:
    """Returns the hint without its `| None`, and whether it had one."""
    base, marks = unwrap(hint)
    if not is_union(base) or type(None) not in get_args(base):
        return hint, False
    return marked(union(tuple(option for option in get_args(base) if option is not type(None))), marks), True


def fixed_tuple(hint: Any) -> tuple[Any, ...]:
    """Returns the members of a `tuple[A, B]`, and nothing for any other hint."""
    return get_args(hint) if get_origin(hint) is tuple and ... not in get_args(hint) else ()


def shown(hint: Any) -> str:
    return hint.__name__ if isinstance(hint, type) else repr(hint).replace("typing.", "")


def _unresolved(error: Exception) -> Unsupported:
    return Unsupported(
        f"an annotation cannot be evaluated ({type(error).__name__}: {error}); "
        "define or import its names at the top level of the file, outside `if TYPE_CHECKING`"
    )
