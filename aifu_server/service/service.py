"""Puts the use cases together on one home, keeps house, and shuts down in order."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from aifu_server.concurrency.cancellation import CancelScopes
from aifu_server.concurrency.tasks import Tasks
from aifu_server.db import entries, records
from aifu_server.db.database import Database, open_database
from aifu_server.db.messages import drop_old_receipts
from aifu_server.db.sqlite.writer import Write
from aifu_server.engine.calls.runtime import Runtime
from aifu_server.home import Home
from aifu_server.model.errors import AifuError
from aifu_server.security.outbound import Outbound
from aifu_server.service.controllers import Controllers
from aifu_server.service.idempotency import Idempotency
from aifu_server.service.instances import Instances
from aifu_server.service.jobs.api import Jobs
from aifu_server.service.kv import KeyValueStore
from aifu_server.service.workflows.cache import Versions
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.service.workflows.modules import Modules
from aifu_server.service.workflows.uploads import Workflows
from aifu_server.settings import Settings

_GRACE_SECONDS = 3
_HOUSEKEEPING_SECONDS = 10

log = logging.getLogger("aifu.service")


class Service:
    def __init__(self, home: Home, settings: Settings, catalogue: Catalogue, database: Database) -> None:
        self.home = home
        self.settings = settings
        self.catalogue = catalogue
        self.database = database
        self.tasks = Tasks()
        self.runtime = Runtime(settings, self.tasks)
        self.waits = CancelScopes()
        """What callers wait for, by account, so that it can end with their credentials."""
        self.outbound = Outbound(settings.outbound)
        self.modules = Modules(self.runtime, catalogue)
        self.workflows = Workflows(catalogue, database, self.outbound, settings.limits)
        self.controllers = Controllers(database, settings)
        self.instances = Instances(self.runtime, database, self.controllers, self.modules)
        self.idempotency = Idempotency(self.runtime, database)
        versions = Versions(database, catalogue, self.modules)
        self.jobs = Jobs(self.runtime, database, self.outbound, self.controllers, versions, self.instances.crash_retry)

    @property
    def closing(self) -> bool:
        return self.tasks.closing

    def key_value_store(self, space: str) -> KeyValueStore:
        """Ask once for each space, and keep it: its changes take turns within that object."""
        return KeyValueStore(self.runtime, self.database, space)

    async def start(self, removed_accounts: Callable[[], set[str]]) -> None:
        """Resumes the stored work. What the accounts own whose ids `removed_accounts` gives is deleted."""
        await self.workflows.load()
        await self.controllers.load()
        await self.instances.recover(self.catalogue)
        await self.jobs.start()
        self.runtime.tasks.spawn(self._keep_house(removed_accounts))

    async def wind_down(self) -> None:
        """Starts no more queued work, wakes those who wait for it, and gives running calls a moment."""
        self.runtime.tasks.closing = True
        self.jobs.wind_down()
        for running in self.instances.all():
            running.instance.dispatcher.wake()
        await self.runtime.drain(_GRACE_SECONDS)
        self.instances.wind_down()
        await self.runtime.drain(0.5)
        await self.runtime.tasks.close()

    async def close(self) -> None:
        self.runtime.tasks.closing = True
        await self.runtime.tasks.close()
        for running in self.instances.all():
            running.instance.ledger.flush()
        self.database.writer.submit(Write("housekeeping", self.controllers.touches()))
        await self.modules.close()
        await self.outbound.close()

    async def _keep_house(self, accounts: Callable[[], set[str]]) -> None:
        while True:
            await asyncio.sleep(min(_HOUSEKEEPING_SECONDS, self.settings.limits.idle_seconds / 4))
            try:
                await self._sweep(accounts)
            except AifuError as error:
                log.debug("Housekeeping must wait: %s", error.detail)

    async def _sweep(self, accounts: Callable[[], set[str]]) -> None:
        removed = await asyncio.to_thread(accounts)
        ownerless = [controller for controller in self.controllers.by_id.values() if controller.account in removed]
        await asyncio.gather(*map(self.controllers.delete, {*ownerless, *self.controllers.idle()}))
        for account in self.workflows.accounts() & removed:
            await self.workflows.remove_all(account)
        for account in self.jobs.accounts() & removed:
            await self.jobs.remove_all(account)
        tidying = [drop_old_receipts(), entries.drop_expired(), records.drop_unused_versions()]
        tidying += self.controllers.touches()
        await self.database.commit("housekeeping", tidying)


@asynccontextmanager
async def open_service(home: Home, settings: Settings) -> AsyncIterator[Service]:
    """Locks the home and loads its store. Nothing runs until `start`."""
    async with open_database(home.data(), settings.state.sync) as database:
        service = Service(home, settings, Catalogue.load(home, settings), database)
        try:
            yield service
        finally:
            await service.close()
