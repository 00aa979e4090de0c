"""Puts the use cases together on one home, deletes what has expired, and shuts down in order."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from time import monotonic

from aifu_server import scratch
from aifu_server.concurrency.cancellation import CancelScope, CancelScopes
from aifu_server.concurrency.clock import Clock
from aifu_server.concurrency.offload import in_thread
from aifu_server.concurrency.tasks import Tasks, shutting_down
from aifu_server.db.database import Database, open_database
from aifu_server.engine.instances.crash_retry import CrashRetry
from aifu_server.engine.instances.quota import check_stored
from aifu_server.home import Home
from aifu_server.model.entries import Put
from aifu_server.model.errors import AifuError
from aifu_server.security.outbound import Outbound
from aifu_server.service.controllers import Controller, Controllers
from aifu_server.service.factory import InstanceFactory
from aifu_server.service.idempotency import Idempotency
from aifu_server.service.instances import Instances
from aifu_server.service.jobs.api import Jobs
from aifu_server.service.kv import KeyValueStore
from aifu_server.service.runs import Runs
from aifu_server.service.sessions import Sessions
from aifu_server.service.usage import InstanceCounts, StoredBytes
from aifu_server.service.workflows.cache import Versions
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.service.workflows.modules import Modules
from aifu_server.service.workflows.uploads import Workflows
from aifu_server.settings import Settings

_DRAIN_POLL_SECONDS = 0.01
_HOUSEKEEPING_SECONDS = 10
_STOP_MARK = Put("server", "stopped in order", True)

log = logging.getLogger("aifu.service")


@dataclass
class Role:
    """Describes the part that one of several servers has."""

    primary: bool
    trouble: AifuError | None = None
    """Why durable work cannot be done at present, if it cannot."""
    cut_off: bool = False
    """The database has been away for too long for the accounts in memory to be trusted."""
    other_workers: Callable[[], Awaitable[list[bytes]]] | None = None
    """Returns the metrics of each other worker that shares this one's port."""


class Service:
    """Gives the protocols their only way to the engine and the database."""

    def __init__(
        self,
        home: Home,
        settings: Settings,
        catalogue: Catalogue,
        database: Database,
        clock: Clock | None = None,
        standby: "Service | None" = None,
    ) -> None:
        """A server that has become the primary goes on with the modules and the runs of its `standby`."""
        self.home = home
        self.settings = settings
        self.catalogue = catalogue
        self.tasks = tasks = Tasks(clock)
        self.waits = CancelScopes()
        """What callers are waiting for, by owner, so that it can end with their credentials."""
        self._not_begun = CancelScopes()
        self.outbound: Outbound = standby.outbound if standby else Outbound(settings.outbound)
        self._standby = standby
        self._database = database
        self._started = False
        self.role: Role | None = None
        """None for a server on its own."""
        self._stores: dict[str, KeyValueStore] = {}

        limits = settings.limits
        scratch.keep_files_in(home.data(), limits.message_bytes)
        self.modules: Modules = standby.modules if standby else Modules(tasks, settings, catalogue)
        self.memory = memory = self.modules.memory
        self._stored = stored = StoredBytes(limits.stored_bytes)
        self.workflows = Workflows(tasks, catalogue, database.workflows, self.outbound, limits, stored)
        crash_retry = CrashRetry(tasks.clock)
        self.idempotency = Idempotency(tasks, database.idempotency, stored)
        self.runs: Runs = standby.runs if standby else Runs(tasks, self.modules, self.waits, limits)
        self.controllers = Controllers(tasks, database.controllers, settings, stored, self._controller_deleted)
        versions = Versions(database.workflows, catalogue, self.modules)
        counts = InstanceCounts(limits.instances)
        factory = InstanceFactory(
            tasks, limits, database.instances, self.idempotency, self.waits, memory, stored, counts, crash_retry
        )
        self.instances = Instances(factory, database, self.controllers, versions)
        self.sessions = Sessions(factory, database, versions)
        self.jobs = Jobs(tasks, settings, database, self.outbound, versions, stored, memory, crash_retry)

    @property
    def closing(self) -> bool:
        return self.tasks.closing

    @property
    def storage_trouble(self) -> AifuError | None:
        """Returns why nothing can be stored at present, or None if it can."""
        return self._database.trouble or (self.role.trouble if self.role and self.role.cut_off else None)

    @property
    def storage_damage(self) -> str | None:
        """Returns the damage that has been found in the journal, if there is any."""
        return self._database.damage

    def key_value_store(self, namespace: str) -> KeyValueStore:
        return self._stores.setdefault(namespace, KeyValueStore(self.tasks, self._database.entries, namespace))

    async def start(self, removed_accounts: Callable[[], set[str]]) -> None:
        """Resumes the stored work. From now on, the work of the accounts that `removed_accounts` names is deleted."""
        self._stored.version_sizes = await self._database.workflows.version_sizes()
        await self.workflows.load()
        await self.controllers.load()
        await self.idempotency.start()
        await self.instances.recover(crashed=not await self._take_stop_mark())
        self._started = True
        await self.sessions.start()
        await self.jobs.start()
        self.tasks.spawn(self._keep_house(removed_accounts))

    def spool(self, account: str) -> scratch.Spool:
        """Returns a spool for a client's files. While they are on disk, they count against `stored_bytes`."""
        stored, counted = self._stored[account], 0

        def refund(_: object) -> None:
            stored.used -= counted

        async def count(size: int) -> None:
            nonlocal counted
            if self._started:
                await self.jobs.make_room(account, size)
            check_stored(stored, size)
            stored.used += size
            counted += size

        if task := asyncio.current_task():
            task.add_done_callback(refund)
        return scratch.Spool(count)

    def until_draining(self) -> CancelScope:
        """Returns a scope for work that has not begun yet. It raises `Unavailable` as soon as the server drains."""
        if self.closing:
            raise shutting_down()
        return self._not_begun.open("")

    def stop_taking_work(self) -> None:
        """Starts no more work, and wakes those who wait for work that has not begun."""
        self.tasks.closing = True
        self._not_begun.cancel_all(shutting_down)
        self.jobs.wake_waiters()
        self.instances.wake_readers()

    async def drain(self, hurry: asyncio.Event | None = None, seconds: float | None = None) -> None:
        """Starts no more work, and gives running work `seconds` or `drain_seconds` to end, or until `hurry` is set."""
        self.stop_taking_work()
        await self._settle(self.settings.server.drain_seconds if seconds is None else seconds, hurry or asyncio.Event())
        self.waits.cancel_all(shutting_down)
        self.instances.fail_unsaved()
        self.sessions.fail_unsaved()
        await self._settle(0.5, asyncio.Event())  # for the `close` of their objects
        await self.tasks.close()

    async def _settle(self, seconds: float, hurry: asyncio.Event) -> None:
        """Waits, at most that long, until no call can go on, no job runs and no caller waits."""
        deadline, quiet = monotonic() + seconds, 0
        while quiet < 2 and monotonic() < deadline and not hurry.is_set():  # twice, to see past a gap between calls
            await asyncio.sleep(_DRAIN_POLL_SECONDS)
            if not (busy := self.modules.busy()):
                self.instances.wake_readers()
            quiet = 0 if busy or self.waits.any_open() or self.jobs.any_running() else quiet + 1

    async def close(self) -> None:
        await self.tasks.close()
        self.instances.flush()
        self.sessions.close()
        self.memory.forget_queued()
        self.controllers.record_use()
        if self._started:
            self._database.entries.queue(_STOP_MARK)
        if not self._standby:
            await self.modules.close()
            await self.outbound.close()

    async def _take_stop_mark(self) -> bool:
        """Returns whether the last server stopped in order, and deletes the entry that says so."""
        marked = False
        with suppress(AifuError):  # neither damage nor a full disk must keep the server down
            if marked := bool(await self._database.entries.get(_STOP_MARK.namespace, _STOP_MARK.key)):
                await self._database.entries.change(_STOP_MARK._replace(value=None))
        return marked

    async def _controller_deleted(self, controller: Controller) -> None:
        await self.instances.discard_all(controller)

    async def _keep_house(self, removed_accounts: Callable[[], set[str]]) -> None:
        limits = self.settings.limits
        while True:
            await self.tasks.clock.sleep(
                min(_HOUSEKEEPING_SECONDS, limits.idle_seconds / 4, limits.session_seconds / 4)
            )
            try:
                await self._delete_expired(await in_thread(removed_accounts))
            except AifuError as error:
                log.debug("Housekeeping must wait: %s", error.detail)

    async def _delete_expired(self, removed: set[str]) -> None:
        ownerless = [controller for controller in self.controllers.all() if controller.account in removed]
        await asyncio.gather(*map(self.controllers.delete, {*ownerless, *self.controllers.idle()}))
        for account in self.workflows.accounts() & removed:
            await self.workflows.remove_all(account)
        for account in self.jobs.accounts() & removed:
            await self.jobs.remove_all(account)
        await self.sessions.keep_house(removed)
        self.controllers.record_use()
        await self.idempotency.delete_expired()
        await self._database.delete_expired()


@asynccontextmanager
async def open_service(
    home: Home, settings: Settings, clock: Clock | None = None, catalogue: Catalogue | None = None
) -> AsyncIterator[Service]:
    """Locks the home, and loads its catalogue unless that is given. No stored work runs until `start`."""
    async with open_database(home.data(), settings.state.sync) as database:
        service = Service(home, settings, catalogue or Catalogue.load(home, settings), database, clock)
        try:
            yield service
        finally:
            await service.close()
