"""Matches what a client says to a workflow's ports."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from aifu_server.model.errors import Malformed, NotFound
from aifu_server.model.graph import Port
from aifu_server.model.linking import find_port
from aifu_server.model.names import quote, suggest

T = TypeVar("T")


def port_index(ports: Sequence[Port], name: str, direction: str) -> int:
    for index, port in enumerate(ports):
        if port.name == name:
            return index
    found = find_port(ports, name)
    if found is None:
        raise NotFound(f"There is no {direction} {quote(name)}. {suggest(name, (port.name for port in ports))}")
    return found


def port_named(ports: Sequence[Port], name: str, direction: str) -> Port:
    return ports[port_index(ports, name, direction)]


def at_input(port: Port, error: Malformed) -> Malformed:
    return Malformed(f"Input {quote(port.name)}: {error.detail}", port=port.name)


def on_port(port: Port, read: Callable[[Any], T], given: Any) -> T:
    """Reads a value, with the port's name put to any fault."""
    try:
        return read(given)
    except Malformed as error:
        raise at_input(port, error) from None


def place_input(ports: Sequence[Port], values: list[Any], name: str) -> int:
    """Returns the index of the named input among one exchange's values. Raises `Malformed` if it is taken."""
    try:
        index = port_index(ports, name, "input")
    except NotFound as error:
        raise Malformed(error.detail) from None
    if values[index] is not None:
        raise Malformed(f"Input {quote(ports[index].name)} is given twice.")
    return index


def inputs_from_json(ports: Sequence[Port], given: Mapping[str, Any], values: list[Any] | None = None) -> list[Any]:
    """Returns one plain value for each port, with None where none is given. `values` has those that came otherwise."""
    values = values or [None] * len(ports)
    for name, value in given.items():
        index = place_input(ports, values, name)
        if value is not None:
            values[index] = on_port(ports[index], ports[index].from_json, value)
    return values


def require_inputs(ports: Sequence[Port], values: list[Any]) -> list[Any]:
    """Checks that a whole exchange has every required input."""
    if missing := [port for port, value in zip(ports, values, strict=True) if value is None and not port.optional]:
        listed = ", ".join(f"{quote(port.name)} ({port.type})" for port in missing)
        raise Malformed(f"Required input is missing: {listed}.")
    return values


def main_input(ports: Sequence[Port]) -> int:
    """Returns the port for a value that names none: the only required one, or else the only one."""
    if len(ports) == 1:
        return 0
    candidates = [index for index, port in enumerate(ports) if not port.optional]
    if len(candidates) != 1:
        names = ", ".join(quote(port.name) for port in ports) or "none"
        raise Malformed(
            "A bare value needs a workflow with one required input. "
            f'Send {{"inputs": {{…}}}}, with Content-Type: application/json, for: {names}. '
            "Or give all but one as ?input.NAME=VALUE."
        )
    return candidates[0]
