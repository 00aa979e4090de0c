"""Supports the ways in which MPAI's reference clients depart from the standard."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import orjson

from aifu_server.model.datatypes import read_json
from aifu_server.model.datatypes.layouts import Boolean, Number
from aifu_server.model.errors import Malformed, NotFound
from aifu_server.model.graph import Graph, Port
from aifu_server.model.linking import find_typed_port
from aifu_server.model.ports import on_port, port_index
from aifu_server.service.instances import Mode
from aifu_server.web.http.bodies import query_number
from aifu_server.web.http.routing import RequestContext, Route


def with_aliases(routes: Iterable[Route]) -> list[Route]:
    """Returns the routes, plus aliases that take `MODULE` for `AIW`, and `TYPE/NUMBER` for a port's name."""
    routes = list(routes)
    routes += [_alias(route, route.pattern + "/{number}") for route in routes if route.pattern.endswith("{pid}")]
    return routes + [
        _alias(route, route.pattern.replace("/AIW/", "/MODULE/")) for route in routes if "/AIW/" in route.pattern
    ]


def _alias(route: Route, pattern: str) -> Route:
    return dataclasses.replace(route, pattern=pattern)


def started(workflow: str | None, module: str | None) -> str:
    """Returns the workflow's name from a Start request, which may give it as `workflow` or as `module`."""
    name = module if workflow is None else workflow
    if name is None:
        raise Malformed('Start needs the name of a workflow: {"workflow": NAME}.')
    return name


def default_mode(module: str | None, graph: Graph) -> Mode:
    return "turn" if module is not None and not graph.continuous else "stream"


def addressed_port(ctx: RequestContext, ports: Sequence[Port], direction: str) -> int:
    """Returns the index of the port that the path gives by name, or as `TYPE`, `TYPE:NUMBER` or `TYPE/NUMBER`."""
    word = ctx.path["pid"] + (f":{ctx.path['number']}" if "number" in ctx.path else "")
    try:
        return port_index(ports, word, direction)
    except NotFound:
        kind, colon, number = word.partition(":")
        numbered = number.isascii() and number.isdigit() and len(number) < 9
        found = find_typed_port(ports, kind, int(number) if colon else 1) if numbered or not colon else None
        if found is None:
            raise
        return found


def timeout_seconds(ctx: RequestContext, most: float) -> float | None:
    milliseconds = query_number(ctx, "timeout", most * 1000)
    return None if milliseconds is None else milliseconds / 1000


def is_module_route(ctx: RequestContext) -> bool:
    """Returns True on a `MODULE` route, whose bodies are strict bytes with scalars as text, whatever the headers."""
    path = ctx.request.raw_path
    return "/MODULE/" in path and path.split("/", 5)[4] == "MODULE"


def from_text(port: Port, data: bytes) -> Any:
    if not isinstance(port.type.layout, Boolean | Number):
        return on_port(port, port.type.decode, data)
    return on_port(port, lambda text: port.type.from_json(read_json(text.lower())), data)  # .NET writes `True`


def to_text(port: Port, data: bytes) -> bytes:
    if not isinstance(port.type.layout, Boolean | Number):
        return data
    return orjson.dumps(port.type.to_json(port.type.decode(data)))
