"""Finds the function behind a callable: under its decorators, in a `partial`, or in an object's `__call__`."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import Any

from aifu_server.authoring import declaration_of

_MOST_DECORATORS = 8
_VARIADIC = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS


def outermost(code: Any) -> Any:
    """Returns the function that runs first when `code` is called, or else `code` itself."""
    if isinstance(code, functools.partial):
        return outermost(code.func)
    if inspect.ismethod(code):
        return outermost(code.__func__)
    return type(code).__call__ if inspect.isfunction(type(code).__call__) and not inspect.isfunction(code) else code


def innermost(code: Any) -> Any:
    """Returns the function that has the annotations of `code`."""
    code = inspect.unwrap(code)
    inner = code.func if isinstance(code, functools.partial) else outermost(code)
    return code if inner is code else innermost(inner)


def signature_of(code: Callable[..., Any]) -> inspect.Signature:
    """Returns the signature without the keywords that a `partial` has fixed, which no client may replace."""
    signature = inspect.signature(code)
    inner = inspect.unwrap(code)
    fixed = inner.keywords if isinstance(inner, functools.partial) else ()
    return signature.replace(parameters=[each for each in signature.parameters.values() if each.name not in fixed])


def restore_wrapped(code: Any, name: str) -> Any:
    """Does the work of `functools.wraps` for decorators that left it out, if `code` wraps a module called `name`."""
    layer = [code]
    for _ in range(_MOST_DECORATORS):
        layer = [held for each in layer for held in _held_by(each)]
        for function in layer:
            if inspect.isfunction(function) and function.__qualname__ == name:
                marked = declaration_of(code) or declaration_of(function)
                return functools.update_wrapper(code, function) if marked else code
    return code


def _held_by(code: Any) -> list[Any]:
    """Returns what a wrapper that takes any arguments refers to. For all else it returns nothing."""
    is_function = type(code) is type(_held_by)  # not isinstance, which would wake a lazy proxy
    function: Any = code if is_function else type(code).__call__
    if not inspect.isfunction(function) or not function.__code__.co_flags & _VARIADIC:
        return []
    try:
        if is_function:
            return [cell.cell_contents for cell in function.__closure__ or ()]
        return list(object.__getattribute__(code, "__dict__").values())
    except (AttributeError, ValueError):  # it has slots, or a cell is not assigned yet
        return []


def warm_parameters(load: Any) -> list[inspect.Parameter] | None:
    """Returns the parameter of a `warm` function that takes the `Context`, if any, or None if it needs more."""
    try:
        parameters = signature_of(load).parameters.values()
    except (TypeError, ValueError):
        return None
    named = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    required = [each for each in named if each.default is each.empty]
    contexts = [each for each in named if re.search(r"\bContext\b", str(each.annotation))]
    wanted = (contexts or [each for each in required if each.annotation is each.empty])[:1]
    return wanted if all(each in wanted for each in required) else None
