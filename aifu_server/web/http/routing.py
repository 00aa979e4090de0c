"""Matches requests to routes, and defines what a handler is given."""

from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

from aiohttp import web

from aifu_server.concurrency.memory import Hold
from aifu_server.model.errors import AifuError, Misconfigured
from aifu_server.model.names import fold, quote
from aifu_server.security.caller import SCOPES, Caller
from aifu_server.service.service import Service
from aifu_server.web.http.auth import Authenticator

OPEN = "open"
"""A route with this scope needs no sign-in."""
SIGNED_IN = "signed in"
"""A route with this scope may be called by any account."""
ANY = "*"
"""A route with this method takes every method that no other route at its path does."""


@dataclass(slots=True)
class RequestContext:
    """Holds what a handler needs for one request."""

    request: web.BaseRequest
    path: Mapping[str, str]
    """Holds the decoded values of the route's variables, which are untrusted text."""
    caller: Caller
    service: Service
    auth: Authenticator
    headers: dict[str, str]
    """Every response to this request carries these. A handler that streams must send them itself."""
    audit: dict[str, Any] | None = None
    """The handler may set this, to add fields to the audit log's entry."""
    advice: Callable[[], str] | None = None
    """The handler may set this, to add a sentence to any refusal of the request's content."""
    crowded: bool = False
    """Other requests are under way, so a busy handler should yield to the loop between its phases.

    The requests then pass through each phase together, while its code is in the CPU's caches. That saves a tenth.
    """

    @property
    def owner(self) -> str:
        """Names whose share of memory this request uses: its account's or, where none signs in, its address's."""
        return self.caller.id or f"address:{self.auth.address(self.request)}"

    @property
    def memory(self) -> Hold:
        """Counts what this request has in memory, until its answer has been written."""
        return self.service.memory.of_task(self.owner)


Handler = Callable[[RequestContext], Awaitable[web.StreamResponse]]
ErrorForm = Callable[[RequestContext, AifuError], web.StreamResponse]


@dataclass(frozen=True, slots=True)
class Route:
    """Binds a method and a path pattern to a handler, and names the scope that a caller needs."""

    method: str
    pattern: str
    """In a pattern such as `/MPAI/{prefix}/{cid}/Workflow`, each `{name}` matches one whole segment.

    A last `{name...}` matches the rest of a path that has no route of its own.
    """
    scope: str
    handler: Handler
    action: str | None = None
    """Names a control action in the audit log. Other routes have None, and are not logged."""
    stateless: bool = False
    """It needs nothing durable but accounts and uploads, so a standby serves it and does not pass it on."""
    error_form: ErrorForm | None = None
    """Writes its errors, those of signing in too, in the place of aifu's own form."""
    yields: bool = False
    """It is on without a setting, so any other route at its path comes first."""
    claims: Callable[[str], bool] | None = None
    """Tells for which values of `{rest...}` it comes before a route that yields. None stands for all."""


@dataclass(slots=True)
class _Node:
    fixed: dict[str, "_Node"] = field(default_factory=dict)
    other: "_Node | None" = None
    rest: "_Node | None" = None
    routes: dict[str, tuple[Route, list[tuple[int, str]]]] = field(default_factory=dict)


class Router:
    """Finds a request's route. HEAD does not fall back to GET, since several of the standard's GETs change things."""

    def __init__(self, routes: Iterable[Route]) -> None:
        self.routes = list(routes)
        self._root = _Node()
        for route in self.routes:
            self._add(route)

    def _add(self, route: Route) -> None:
        if route.scope not in (*SCOPES, OPEN, SIGNED_IN):
            raise Misconfigured(f"The route {route.method} {route.pattern} declares no scope, so nothing is served.")
        node, variables = self._root, []
        for position, segment in enumerate(route.pattern.split("/")):
            if segment.endswith("...}"):
                variables.append((position, segment[1:-4]))
                node.rest = node = node.rest or _Node()
            elif segment.startswith("{"):
                variables.append((position, segment[1:-1]))
                node.other = node = node.other or _Node()
            else:
                node = node.fixed.setdefault(segment, _Node())
        if node.routes.setdefault(route.method, (route, variables))[0] is not route:
            raise Misconfigured(f"Two routes are at {route.method} {route.pattern}. Give one another prefix.")

    def find(self, method: str, raw_path: str) -> tuple[Route, dict[str, str]] | list[str]:
        """Returns the route and its variables' values. If none matches, returns the methods that the path allows."""
        segments = raw_path.partition("?")[0].split("/")
        if "%" in raw_path:
            segments = [unquote(segment) for segment in segments]
        allowed: list[str] = []
        found = _descend(self._root, segments, 0, method, allowed)
        if found is None:
            return allowed or self._find_catch_all(segments, method) or []
        return found[0], {name: segments[position] for position, name in found[1]}

    def hint(self, raw_path: str) -> str:
        """Says where a path without a route goes wrong. It lists no routes, since the client has not signed in."""
        nodes = [self._root]
        for segment in raw_path.partition("?")[0].split("/"):
            following = [each for node in nodes for each in (node.fixed.get(segment), segment and node.other) if each]
            if not following:
                if not segment:
                    return (
                        "The console is at /console." if nodes == [self._root.fixed[""]] else "It has a '/' too many."
                    )
                meant = next((each for node in nodes for each in node.fixed if fold(each) == fold(segment)), None)
                given = quote(segment)
                return f"Write {quote(meant)}, not {given}." if meant else f"It goes astray at {given}."
            nodes = following
        return "It is incomplete, or one of its words is mistyped."

    def _find_catch_all(self, segments: list[str], method: str) -> tuple[Route, dict[str, str]] | None:
        """Returns the `{name...}` route with the longest fixed prefix that matches, and its value."""
        node, caught = self._root, None
        for segment in [*segments, None]:
            caught = (node.rest and (node.rest.routes.get(method) or node.rest.routes.get(ANY))) or caught
            if segment is None or segment not in node.fixed:
                break
            node = node.fixed[segment]
        return caught and (caught[0], {name: "/".join(segments[position:]) for position, name in caught[1]})


class Routers:
    """Finds a request's route among all routes, with those that yield as the second choice."""

    def __init__(self, routes: Iterable[Route]) -> None:
        self.routes = list(routes)
        self._first = Router(route for route in self.routes if not route.yields)
        self._second = Router(route for route in self.routes if route.yields)
        self._forms = {route.pattern.split("/")[1]: route.error_form for route in self._second.routes}

    def find(self, method: str, raw_path: str) -> tuple[Route, dict[str, str]] | list[str]:
        found = self._first.find(method, raw_path)
        if isinstance(found, list):
            return found or self._second.find(method, raw_path)
        route, path = found
        if route.claims is None or route.claims(path["rest"]):
            return found
        return self._second.find(method, raw_path) or found

    def error_form(self, raw_path: str) -> ErrorForm | None:
        """Returns the form of errors for a path that has no route, by its first segment."""
        return self._forms.get(raw_path[1:].partition("?")[0].partition("/")[0])

    def hint(self, raw_path: str) -> str:
        if self.error_form(raw_path):
            return self._second.hint(raw_path)
        return f"{self._first.hint(raw_path)} /openapi.json lists all routes."


def _descend(
    node: _Node, segments: Sequence[str], start: int, method: str, allowed: list[str]
) -> tuple[Route, list[tuple[int, str]]] | None:
    """Returns the route for the segments from `start` on. Tries a fixed segment before a variable."""
    for position in range(start, len(segments)):
        segment = segments[position]
        fixed, other = node.fixed.get(segment), node.other if segment else None
        if fixed and other and (found := _descend(fixed, segments, position + 1, method, allowed)):
            return found
        following = other or fixed
        if following is None:
            return None
        node = following
    if method not in node.routes:
        allowed.extend(node.routes)
    return node.routes.get(method) or node.routes.get(ANY)
