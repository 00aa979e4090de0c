"""Defines what a kind of database must provide: named queries to read, and ordered transactions to write."""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

from aifu_server.concurrency.futures import resolve
from aifu_server.model.errors import AifuError
from aifu_server.model.messages import Committed

Statement = tuple[str, Mapping[str, Any] | tuple[Any, ...]]
"""A query's name and its parameters. A bulk query takes one row as a tuple, which begins with the row's key."""

log = logging.getLogger("aifu.state")


@dataclass(slots=True, eq=False)
class Write:
    """Holds statements that commit together or not at all."""

    key: Hashable
    """Writes with the same key commit in order. Writes with different keys never wait for each other."""
    statements: Sequence[Statement]
    done: Committed | None = None
    fail_fast: bool = True
    """A client waits for the write, so a failure is reported. Any other is retried, unless it can never commit."""
    size: int = 0
    """About how many bytes it adds. It fails when the disk is nearly full."""
    chunks: deque[Statement] = field(default_factory=deque)
    """Large statements that go first, each in a transaction of its own, so that small writes pass between them."""
    discards_pending: bool = False
    """The key's owner is gone for good, so the chunks that still wait under that key need not be written."""


class Backend(ABC):
    """Runs named queries on one database. Only the primary's can write. Its methods are called on the loop."""

    message_ids: Iterator[int]
    """Gives ids that no stored message or chunk has."""
    damage: str | None = None
    """Describes the first damage that was noted, if any."""
    _name = "The journal"

    @property
    @abstractmethod
    def trouble(self) -> AifuError | None:
        """Returns why writing fails at present, or None if it works."""

    def note_damage(self, found: str) -> None:
        """Names damage that a client's error may not name. Only the first is logged."""
        if self.damage is None:
            self.damage = f"{self._name} is damaged, and work may be missing from it: {found}."
            log.error("%s Restore a backup.", self.damage)

    def holds_lock(self) -> bool:
        """Tells whether this process surely still holds the lock, so that no other has changed the database."""
        return True

    async def until_lock_is_lost(self) -> None:
        """Returns once `holds_lock` is False for good. A file's lock lasts as long as the process."""
        await asyncio.Future()

    @abstractmethod
    async def rows(self, query: str, /, **parameters: Any) -> list[Any]:
        """Returns the query's rows, which can be indexed by position and by column. Raises `Unavailable`."""

    @abstractmethod
    def submit(self, write: Write) -> None:
        """Queues the write. Nothing can cancel it, and its `done` is called on the loop."""

    def commit(self, key: Hashable, *statements: Statement, size: int = 0) -> "asyncio.Future[None]":
        """Queues a write that fails fast. The future resolves once it is on disk, and cancelling it stops nothing."""
        future = asyncio.get_running_loop().create_future()
        self.submit(Write(key, statements, partial(resolve, future), size=size))
        return future


class SharedBackend(Protocol):
    """Lets several servers use one database. Whichever gets its lock is the primary."""

    @property
    def reader(self) -> Backend:
        """Returns a backend that only reads."""

    def try_lock(self) -> AbstractAsyncContextManager[Backend | None]:
        """Yields the primary's backend, or None if another server has the lock. Raises `Unavailable`."""

    async def has_standbys(self) -> bool:
        """Tells whether a server that is not stopping too would take the lock over."""

    async def withdraw(self) -> None:
        """Makes known that this server is stopping, and will not take the lock."""

    def own_address(self) -> str | None:
        """Returns this machine's address on the network that leads to the database, if there is one."""
