"""Makes this server the primary when it gets the database's lock, and tells a standby where the primary is."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import NamedTuple

from aifu_server.db.backend import SharedBackend
from aifu_server.db.database import Database, open_database, open_shared
from aifu_server.home import Home
from aifu_server.model.entries import Put
from aifu_server.model.errors import outcome_unknown
from aifu_server.service.service import Role, Service
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.service.workflows.standby import FRESH_SECONDS, StandbyWorkflows
from aifu_server.settings import Settings

_PRIMARY = "server", "primary"
_READ_SECONDS = 2


class PrimaryAddress(NamedTuple):
    """Says how to reach the primary. The names of these fields are stored."""

    term: str
    """Differs each time that a server becomes the primary."""
    url: str
    certificate: str | None
    """The one that it serves, as PEM."""
    socket: str | None
    """The path of a socket that leads to it and to no other worker on its port."""


class Election:
    """Holds the service that a server has as a standby, and makes one for each time that it is the primary."""

    def __init__(self, home: Home, settings: Settings, catalogue: Catalogue, shared: SharedBackend) -> None:
        self._shared = shared
        self._reader = Database(shared.reader)
        self._database: Database | None = None
        self.role = Role(primary=False)
        self.standby = standby = Service(home, settings, catalogue, self._reader)
        self._uploads = StandbyWorkflows(
            standby.tasks, catalogue, self._reader.workflows, standby.outbound, settings.limits
        )
        standby.role, standby.workflows = self.role, self._uploads
        self.has_standbys = shared.has_standbys
        self.withdraw = shared.withdraw
        self.own_address = shared.own_address

    @asynccontextmanager
    async def try_to_lead(self) -> AsyncIterator[Service | None]:
        """Yields the primary's service, not yet started, or None if another server is it. Raises `Unavailable`."""
        async with self._shared.try_lock() as backend:
            if backend is None:
                yield None
                return
            standby, self._database = self.standby, Database(backend)
            service = Service(standby.home, standby.settings, standby.catalogue, self._database, standby=standby)
            service.role = Role(primary=True, other_workers=self.role.other_workers)
            service.workflows.settle_seconds = FRESH_SECONDS
            try:
                yield service
            finally:
                service.stop_taking_work()
                service.waits.cancel_all(outcome_unknown)
                await service.close()
                self._database = None

    def holds_lock(self) -> bool:
        return self._database is not None and self._database.holds_lock()

    async def until_lock_is_lost(self) -> None:
        if self._database:
            await self._database.until_lock_is_lost()

    async def publish(self, address: PrimaryAddress) -> None:
        """Tells the standbys where this server is. Only the holder of the lock can."""
        await (self._database or self._reader).entries.change(Put(*_PRIMARY, address._asdict()))

    async def find_primary(self) -> PrimaryAddress | None:
        """Returns the address that was published last. Raises `Unavailable` or `TimeoutError`."""
        async with asyncio.timeout(_READ_SECONDS):
            found = await self._reader.entries.get(*_PRIMARY)
        self._uploads.database_is_away = False
        return found and PrimaryAddress(*(found[name] for name in PrimaryAddress._fields))

    async def follow_uploads(self) -> None:
        await self._uploads.follow()


@asynccontextmanager
async def open_election(home: Home, settings: Settings, catalogue: Catalogue) -> AsyncIterator[Election]:
    async with open_shared(home.data(), settings.state) as shared:
        election = Election(home, settings, catalogue, shared)
        try:
            yield election
        finally:
            await election.standby.close()


async def prepare_for_workers(home: Home, settings: Settings) -> None:
    """Makes or migrates a journal's file, which workers read before they have its lock. Refuses a home in use."""
    if settings.state.url is None:
        async with open_database(home.data(), settings.state.sync):
            pass
