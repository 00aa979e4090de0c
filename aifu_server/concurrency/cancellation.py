"""Ends the waits of one owner, or of all, with an error."""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from aifu_server.concurrency.clock import Timer

current_key: ContextVar[str | None] = ContextVar("current_key", default=None)
"""Identifies the API key of the present request, so that a scope can end with that key and with no other."""


class CancelScope:
    """A `with` block that can be ended from outside: its task is cancelled, and the block raises a given error."""

    __slots__ = ("_error", "_siblings", "_task", "key", "timer")

    def __init__(self, siblings: set["CancelScope"]) -> None:
        self._siblings = siblings
        self.key = current_key.get()
        self._error: Exception | None = None
        self.timer: Timer | None = None
        """Is cancelled when the block ends."""

    def __enter__(self) -> "CancelScope":
        self._task: Any = asyncio.current_task()
        self._siblings.add(self)
        return self

    def __exit__(self, kind: type[BaseException] | None, error: object, traceback: object) -> None:
        self._siblings.remove(self)
        if self.timer:
            self.timer.cancel()
        # If somebody else has cancelled the task too, that cancellation goes on.
        if self._error is not None and not self._task.uncancel() and kind is asyncio.CancelledError:
            raise self._error from None

    def cancel(self, error: Exception) -> None:
        if self._error is None:
            self._error = error
            self._task.cancel()


class CancelScopes:
    """Keeps the open scopes by owner."""

    def __init__(self) -> None:
        self._open: defaultdict[str, set[CancelScope]] = defaultdict(set)

    def open(self, owner: str) -> CancelScope:
        return CancelScope(self._open[owner])

    def count(self, owner: str) -> int:
        return len(self._open[owner])

    def any_open(self) -> bool:
        return any(self._open.values())

    def cancel(self, owner: str, key: str | None, make_error: Callable[[], Exception]) -> None:
        """Ends the owner's scopes that were opened under this key or, for None, under no key."""
        for scope in self._open.get(owner, ()):
            if scope.key == key:
                scope.cancel(make_error())

    def cancel_all(self, make_error: Callable[[], Exception]) -> None:
        for scopes in self._open.values():
            for scope in scopes:
                scope.cancel(make_error())
