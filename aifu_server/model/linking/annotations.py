"""Decides which channels carry Python values as they are, and refuses those at a workflow's own ports."""

import dataclasses
import types
from collections import abc
from typing import Any, Union, get_args, get_origin

from aifu_server.model.graph import Graph, Port
from aifu_server.model.names import quote

_UNIONS = (Union, types.UnionType)


def passes_as_it_is(source: Port, target: Port) -> bool:
    """Returns True if the value of one module's output is, unconverted, a value for another module's input."""
    if source.hint is None or target.hint is None:
        return False
    if target.hint is Any or source.hint is Any:
        return source.hint is target.hint or source.type.is_object or target.type.is_object
    if is_array_hint(source.hint) and is_array_hint(target.hint):
        return source.type == target.type or source.type.is_tensor or target.type.is_tensor
    if source.type.is_object or target.type.is_object:
        return _fits(source.hint, target.hint, loosely=True)
    if source.hint in get_args(target.hint) and get_origin(target.hint) in _UNIONS:
        return True
    return source.type == target.type and _fits(source.hint, target.hint, loosely=False)


def objects_at_ports(graph: Graph) -> list[str]:
    """Returns a sentence for each of the workflow's own ports that would have to carry a Python object."""
    return [
        f"Its {word} {quote(port.name)} has the type {quote(port.type.text)}, which passes only between modules"
        f"{_reason(port)}. "
        "Connect it to a module that converts it to or from a port type, such as str, bytes, a dataclass or an array."
        for word, ports in (("input", graph.inputs), ("output", graph.outputs))
        for port in ports
        if port.type.is_object
    ]


def _reason(port: Port) -> str:
    return f" ({port.schema['description']})" if port.schema and "description" in port.schema else ""


def is_array_hint(hint: Any) -> bool:
    kind = get_origin(hint) or hint
    return isinstance(kind, type) and (kind.__module__, kind.__name__) in (("numpy", "ndarray"), ("torch", "Tensor"))


def _fits(source: Any, target: Any, loosely: bool) -> bool:
    """Returns True if every value of the annotation `source` is one of `target`.

    Unless `loosely`, it must also be what the target would make of its JSON: a model is no item for a bare `list`.
    """
    if source == target or (loosely and target in (object, Any)):
        return True
    if get_origin(source) in _UNIONS:
        return all(_fits(option, target, loosely) for option in get_args(source))
    if get_origin(target) in _UNIONS:
        return any(_fits(source, option, loosely) for option in get_args(target))
    kind, wanted = get_origin(source) or source, get_origin(target) or target
    try:
        if not issubclass(kind, wanted):
            return False
    except TypeError:  # a Protocol that cannot be checked is taken on trust; a Literal or a TypedDict must be equal
        return isinstance(kind, type) and bool(getattr(wanted, "_is_protocol", False))
    given, needed = get_args(source), get_args(target)
    if not needed or wanted is abc.Callable:
        return loosely or hasattr(wanted, "__pydantic_validator__") or dataclasses.is_dataclass(wanted)
    return len(given) == len(needed) and all(
        _fits(one, other, loosely) for one, other in zip(given, needed, strict=True)
    )
