"""Keeps conversations by key. A session is an instance without a controller, which is in memory only while in use."""

import asyncio
import time
import uuid
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from aifu_server.concurrency.locks import Locks
from aifu_server.concurrency.offload import in_thread
from aifu_server.concurrency.signal import Signal
from aifu_server.concurrency.tasks import shutting_down
from aifu_server.db.database import Database
from aifu_server.db.sessions import SessionRow
from aifu_server.model.errors import AifuError, Conflict, Malformed, NotFound
from aifu_server.model.lifecycle import State, Status
from aifu_server.model.names import fold, quote
from aifu_server.service.factory import InstanceFactory, Served
from aifu_server.service.restoring import restore_state
from aifu_server.service.running import RunningInstance
from aifu_server.service.workflows.cache import Versions
from aifu_server.service.workflows.version import Workflow

_LONGEST_KEY = 255
_IDLE_SECONDS = 30
"""A session that has not been used for this long leaves memory."""
_MOST_IDLE = 1000
"""Past this many sessions in memory, the one that was used longest ago leaves at once."""
_UNRECORDED_SECONDS = 60
_AT_ONCE = 256

_Address = tuple[str, str, str]
"""An account, a workflow's folded name, and a key."""


class SessionSummary(NamedTuple):
    """Describes a session. Times are Unix times."""

    workflow: str
    key: str
    created: float
    used: float
    expires: float


@dataclass(slots=True)
class _Loaded:
    row: SessionRow
    """Its `used` is the time that is on disk."""
    version: str
    """Its workflow's version. It is empty once the session is about to leave memory."""
    served: Served
    used: float
    users: int = 0
    left: Signal = field(default_factory=Signal)


class Sessions:
    """Finds, loads and ends sessions. Each runs its workflow as that is now, on the state that it has saved."""

    def __init__(self, factory: InstanceFactory, database: Database, versions: Versions) -> None:
        self._factory = factory
        self._tasks = factory.tasks
        self._clock = factory.tasks.clock
        self._seconds = factory.limits.session_seconds
        self._table = database.sessions
        self._messages = database.messages
        self._versions = versions
        self._locks = Locks()
        self._loaded: dict[_Address, _Loaded] = {}
        """With the one that was used longest ago first."""
        self._accounts: set[str] = set()

    async def start(self) -> None:
        for account, sessions, size in await self._table.totals():
            self._accounts.add(account)
            self._factory.counts[account] += sessions
            self._factory.stored[account].used += size

    @asynccontextmanager
    async def use(self, account: str, workflow: Workflow, key: str) -> AsyncIterator[RunningInstance]:
        """Yields the account's session of a workflow, which is made on first use and stays in memory meanwhile."""
        if not (0 < len(key) <= _LONGEST_KEY and key.isprintable() and key == key.strip()):
            raise Malformed(f"A session's key is 1 to {_LONGEST_KEY} printable characters, with no space at its ends.")
        if self._tasks.closing:
            raise shutting_down()
        address = account, fold(workflow.name), key
        if loaded := self._ready(address, workflow):
            self._enter(loaded)
        else:
            loading = self._tasks.spawn(self._load_and_enter(address, workflow))
            try:
                loaded = await asyncio.shield(loading)
            except asyncio.CancelledError:
                loading.add_done_callback(self._leave_when_loaded)
                raise
        try:
            if not (status := loaded.served.running.status).live:
                raise _cannot_go_on(key, f"{status.reason}")
            yield loaded.served.running
        finally:
            self._leave(loaded)

    async def delete(self, account: str, workflow: str, key: str) -> None:
        """Ends a session, which cancels its running exchanges and deletes its state."""
        if not await self._tasks.shield(self._delete((account, fold(workflow), key))):
            raise NotFound(f"This account has no session {quote(key)} of {quote(workflow)}. It may have expired.")

    async def page(self, account: str, after: tuple[str, str], most: int) -> list[SessionSummary]:
        """Returns the account's sessions that follow a workflow and a key, in that order."""
        rows = await self._table.page(account, (fold(after[0]), after[1]), most)
        uses = ((row, self._last_use(row)) for row in rows)
        return [SessionSummary(row.workflow, row.key, row.created, used, used + self._seconds) for row, used in uses]

    async def keep_house(self, removed_accounts: set[str]) -> None:
        """Takes idle sessions out of memory, and deletes those that have expired or whose account was removed."""
        now = self._clock.time()
        for address, loaded in list(self._loaded.items()):
            if loaded.users:
                loaded.used = now
            if now - loaded.used > _IDLE_SECONDS:
                await self._unload_if_idle(address)
            if now - loaded.row.used > self._seconds:
                self._record_use(loaded)
        while rows := await self._table.unused(now - self._seconds, _AT_ONCE):
            if not any(await asyncio.gather(*(self._delete(_address(row), only_expired=True) for row in rows))):
                break
        for account in self._accounts & removed_accounts:
            while rows := await self._table.page(account, ("", ""), _AT_ONCE):
                await asyncio.gather(*(self._delete(_address(row)) for row in rows))
            self._accounts.discard(account)

    def close(self) -> None:
        """Stores the time of each session's last use."""
        for loaded in self._loaded.values():
            self._record_use(loaded)

    def fail_unsaved(self) -> None:
        """Closes the objects that a restart cannot bring back."""
        for loaded in self._loaded.values():
            if loaded.served.engine.has_unsaved_objects:
                loaded.served.engine.fail("The server was shut down, and its state is not saved.")

    def _ready(self, address: _Address, workflow: Workflow) -> _Loaded | None:
        loaded = self._loaded.get(address)
        return loaded if loaded and loaded.version == workflow.version and not self._expired(loaded.row) else None

    def _last_use(self, row: SessionRow) -> float:
        loaded = self._loaded.get(_address(row))
        return row.used if loaded is None else self._clock.time() if loaded.users else loaded.used

    def _expired(self, row: SessionRow) -> bool:
        return self._last_use(row) < self._clock.time() - self._seconds

    def _record_use(self, loaded: _Loaded) -> None:
        if loaded.used != loaded.row.used:
            loaded.row = loaded.row._replace(used=loaded.used)
            self._table.touch(loaded.row)

    def _enter(self, loaded: _Loaded) -> _Loaded:
        self._loaded[_address(loaded.row)] = self._loaded.pop(_address(loaded.row), loaded)
        loaded.users += 1
        loaded.used = self._clock.time()
        if loaded.used - loaded.row.used > min(_UNRECORDED_SECONDS, self._seconds / 100):
            self._record_use(loaded)
        return loaded

    def _leave(self, loaded: _Loaded) -> None:
        loaded.users -= 1
        loaded.used = self._clock.time()
        loaded.left.fire()

    def _leave_when_loaded(self, loading: "asyncio.Task[_Loaded]") -> None:
        if not loading.cancelled() and loading.exception() is None:
            self._leave(loading.result())

    async def _load_and_enter(self, address: _Address, workflow: Workflow) -> _Loaded:
        async with self._locks[address]:
            if loaded := self._ready(address, workflow):
                return self._enter(loaded)
            row = await self._find(address)
            if row and self._expired(row):
                await self._delete_locked(row)
                row = None
            elif address in self._loaded:  # its workflow has been replaced
                await self._unload(address)
            loaded = self._enter(await self._restore(row or await self._add(address, workflow), workflow, not row))
        if len(self._loaded) > _MOST_IDLE:
            oldest = next((each for each in self._loaded.values() if each.version and self._may_unload(each)), None)
            if oldest:
                oldest.version = ""  # so that the next load picks another
                self._tasks.spawn(self._unload_if_idle(_address(oldest.row)))
        return loaded

    async def _find(self, address: _Address) -> SessionRow | None:
        return self._loaded[address].row if address in self._loaded else await self._table.find(*address)

    async def _add(self, address: _Address, workflow: Workflow) -> SessionRow:
        account, counts, now = address[0], self._factory.counts, self._clock.time()
        counts.check(account)
        counts[account] += 1  # now, so that parallel requests count it
        self._accounts.add(account)
        row = SessionRow(str(uuid.uuid4()), *address, workflow.name, now, now)
        try:
            await self._table.add(row)
        except AifuError:
            counts[account] -= 1
            raise
        return row

    async def _restore(self, row: SessionRow, workflow: Workflow, new: bool) -> _Loaded:
        version = self._versions.of(workflow)
        messages = [] if new else await self._messages.saved_state(row.id)
        served = self._factory.make(row.id, row.workflow, row.account, version, Status(State.ACTIVE, time.time()))
        if messages:
            restored = await in_thread(restore_state, version, messages)
            if restored.problem:
                hint = "" if restored.lost else " Its state is kept until that is mended."
                raise _cannot_go_on(row.key, restored.problem + hint)
            self._factory.stored[row.account].used -= sum(each.size for each in messages)  # its quota counts them now
            served.engine.restore(None, messages, restored.saved, restored.chunks, crashed=False)
        return _Loaded(row, workflow.version, served, self._clock.time())

    def _may_unload(self, loaded: _Loaded) -> bool:
        """Tells whether nothing uses the session, and all of its state is on disk."""
        running, engine = loaded.served
        return not (loaded.users or running.in_use or engine.has_unsaved_objects) and running.status.live

    async def _unload_if_idle(self, address: _Address) -> None:
        async with self._locks[address]:
            if (loaded := self._loaded.get(address)) and self._may_unload(loaded):
                await self._unload(address)

    async def _unload(self, address: _Address) -> None:
        """Takes a session out of memory once its exchanges have ended. The caller holds its lock."""
        loaded = self._loaded[address]
        loaded.version = ""
        while loaded.users or loaded.served.running.in_use:
            await loaded.left.wait(0.1)  # an exchange with an idempotency key outlives its request
        self._record_use(loaded)
        await loaded.served.engine.unload()
        del self._loaded[address]

    async def _delete(self, address: _Address, only_expired: bool = False) -> bool:
        async with self._locks[address]:
            row = await self._find(address)
            if row is None or (only_expired and not self._expired(row)):
                return False
            await self._delete_locked(row)
            return True

    async def _delete_locked(self, row: SessionRow) -> None:
        loaded = self._loaded.get(_address(row))
        state = [] if loaded else await self._messages.state_of(row.id)
        await self._table.delete(row, state)
        self._factory.counts[row.account] -= 1
        self._factory.stored[row.account].used -= sum(message.size for message in state)
        if loaded:
            del self._loaded[_address(row)]
            loaded.served.engine.discard()  # which deletes its state
        await self._factory.idempotency.forget([row.id])


def _address(row: SessionRow) -> _Address:
    return row.account, row.name, row.key


def _cannot_go_on(key: str, why: str) -> Conflict:
    hint = "To start again under this key, delete the session."
    return Conflict(f"Session {quote(key)} cannot go on. {why} {hint}", reason=why)
