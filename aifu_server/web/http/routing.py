"""The table of routes, and what a handler is given."""

from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from aiohttp import web

from aifu_server.model.errors import Misconfigured
from aifu_server.model.names import fold, quote
from aifu_server.security.caller import SCOPES, Caller

if TYPE_CHECKING:
    from aifu_server.service.service import Service
    from aifu_server.web.http.auth import Authenticator

OPEN = "open"
"""The scope of a route that needs none of the server's accounts."""
SIGNED_IN = "signed in"
"""The scope of a route that any account may call."""
ANY = "*"
"""The method of a route that takes all those that no other route at its path does."""


@dataclass(slots=True)
class RequestContext:
    """One request that has been let in."""

    request: web.BaseRequest
    path: Mapping[str, str]
    """The values of the route's `{words}`, decoded. They are a client's text."""
    caller: Caller
    service: "Service"
    auth: "Authenticator"
    headers: dict[str, str]
    """What every answer to this request carries. A handler that streams must send them itself."""
    audit: dict[str, Any] | None = None
    """What the handler adds to the audit log's entry."""


Handler = Callable[[RequestContext], Awaitable[web.StreamResponse]]


@dataclass(frozen=True, slots=True)
class Route:
    method: str
    pattern: str
    """Such as `/MPAI/{prefix}/{cid}/Workflow`. Each `{word}` takes one whole segment.

    A last `{word...}` takes the rest of a path that has no route of its own.
    """
    scope: str
    handler: Handler
    action: str | None = None
    """Its name in the audit log, if it is a control action."""


@dataclass(slots=True)
class _Fork:
    words: dict[str, "_Fork"] = field(default_factory=dict)
    other: "_Fork | None" = None
    rest: "_Fork | None" = None
    routes: dict[str, tuple[Route, list[tuple[int, str]]]] = field(default_factory=dict)


class Router:
    """HEAD reaches only the routes that name it: several of the standard's GET routes change things."""

    def __init__(self, routes: Iterable[Route]) -> None:
        self.routes = list(routes)
        self._root = _Fork()
        for route in self.routes:
            self._add(route)

    def _add(self, route: Route) -> None:
        if route.scope not in (*SCOPES, OPEN, SIGNED_IN):
            raise Misconfigured(f"The route {route.method} {route.pattern} declares no scope, so nothing is served.")
        fork, variables = self._root, []
        for position, word in enumerate(route.pattern.split("/")):
            if word.endswith("...}"):
                variables.append((position, word[1:-4]))
                fork.rest = fork = fork.rest or _Fork()
            elif word.startswith("{"):
                variables.append((position, word[1:-1]))
                fork.other = fork = fork.other or _Fork()
            else:
                fork = fork.words.setdefault(word, _Fork())
        if fork.routes.setdefault(route.method, (route, variables))[0] is not route:
            raise Misconfigured(f"Two routes are at {route.method} {route.pattern}. Give one another prefix.")

    def find(self, method: str, raw_path: str) -> tuple[Route, dict[str, str]] | list[str]:
        """The route and its values, or else the methods that the path does take."""
        words = raw_path.partition("?")[0].split("/")
        if "%" in raw_path:
            words = [unquote(word) for word in words]
        allowed: list[str] = []
        found = _descend(self._root, words, 0, method, allowed)
        if found is None:
            return allowed or self._catch(words, method) or []
        return found[0], {name: words[position] for position, name in found[1]}

    def advice(self, raw_path: str) -> str:
        """Where a path that has no route goes astray. Strangers read this, so it lists nothing."""
        forks = [self._root]
        for word in raw_path.partition("?")[0].split("/"):
            following = [each for fork in forks for each in (fork.words.get(word), word and fork.other) if each]
            if not following:
                if not word:
                    return (
                        "The console is at /console." if forks == [self._root.words[""]] else "It has a '/' too many."
                    )
                meant = next((each for fork in forks for each in fork.words if fold(each) == fold(word)), None)
                return f"Write {quote(meant)}, not {quote(word)}." if meant else f"It goes astray at {quote(word)}."
            forks = following
        return "It is incomplete, or one of its words is mistyped."

    def _catch(self, words: list[str], method: str) -> tuple[Route, dict[str, str]] | None:
        """The `{word...}` with the longest fixed beginning."""
        fork, caught = self._root, None
        for word in [*words, None]:
            caught = (fork.rest and (fork.rest.routes.get(method) or fork.rest.routes.get(ANY))) or caught
            if word is None or word not in fork.words:
                break
            fork = fork.words[word]
        return caught and (caught[0], {name: "/".join(words[position:]) for position, name in caught[1]})


def _descend(
    fork: _Fork, words: Sequence[str], start: int, method: str, allowed: list[str]
) -> tuple[Route, list[tuple[int, str]]] | None:
    """A fixed word goes before a variable."""
    for position in range(start, len(words)):
        word = words[position]
        fixed, other = fork.words.get(word), fork.other if word else None
        if fixed and other and (found := _descend(fixed, words, position + 1, method, allowed)):
            return found
        following = other or fixed
        if following is None:
            return None
        fork = following
    if method not in fork.routes:
        allowed.extend(fork.routes)
    return fork.routes.get(method) or fork.routes.get(ANY)
