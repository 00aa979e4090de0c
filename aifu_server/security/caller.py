"""Describes who sent a request, and what they may do."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import lru_cache

from aifu_server.model.errors import Refused
from aifu_server.model.names import fold, quote, suggest

CONTROL, DATA, PUBLISH, ADMIN = SCOPES = ("control", "data", "publish", "admin")


@dataclass(frozen=True, slots=True)
class Caller:
    """A caller is an account that has signed in, with the limits of the credentials that it used."""

    id: str  # the account's id, which owns its data; unlike a name, it is never reused
    name: str
    scopes: frozenset[str]
    workflows: tuple[str, ...] | None  # glob patterns; None allows all
    instance: str | None = None  # the one instance that the caller's token is good for
    expires: float | None = None  # when the caller's token or key expires, in Unix time
    stamp: str = field(default="", repr=False)  # identifies the password or the key that the credentials rest on
    key: str | None = None  # that key's name

    def may_use(self, workflow_name: str) -> bool:
        if self.workflows is None:
            return True
        name = fold(workflow_name)
        return any(fnmatchcase(name, _fold_pattern(pattern)) for pattern in self.workflows)


@lru_cache(1024)
def _fold_pattern(pattern: str) -> str:
    """Folds a glob pattern as names are folded, but keeps `-` inside brackets, where it makes a range."""
    return "".join(part.casefold() if part[:1] == "[" else fold(part) for part in re.split(r"(\[.+?\])", pattern))


def read_scopes(words: Iterable[str]) -> frozenset[str]:
    scopes = frozenset(word.lower() for word in words)
    if unknown := sorted(scopes.difference(SCOPES)):
        raise Refused(f"There is no scope {quote(unknown[0])}. {suggest(unknown[0], SCOPES)}")
    if not scopes:
        raise Refused(f"Name at least one scope: {list_scopes(SCOPES)}.")
    return scopes


def list_scopes(scopes: Iterable[str]) -> str:
    return ",".join(sorted(scopes, key=SCOPES.index))
