"""Opens the journal, and gathers its typed operations."""

import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from aifu_server.db.backend import Backend, SharedBackend
from aifu_server.db.controllers import ControllerTable
from aifu_server.db.entries import EntryTable
from aifu_server.db.idempotency import IdempotencyTable
from aifu_server.db.instances import InstanceTable
from aifu_server.db.jobs import JobTable, WebhookTable
from aifu_server.db.messages import MessageTable
from aifu_server.db.sessions import SessionTable
from aifu_server.db.sqlite.backend import open_sqlite, share_sqlite
from aifu_server.db.sqlite.schema import FILE_NAME, copy_database
from aifu_server.db.workflows import WorkflowTable
from aifu_server.model.errors import AifuError
from aifu_server.settings import StateSettings


class Database:
    """Gives the operations on the journal, by table. Each operation that writes is one transaction."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self.messages = MessageTable(backend)
        self.idempotency = IdempotencyTable(backend)
        self.workflows = WorkflowTable(backend)
        self.controllers = ControllerTable(backend)
        self.instances = InstanceTable(backend, self.messages)
        self.sessions = SessionTable(backend, self.messages)
        self.jobs = JobTable(backend, self.messages)
        self.webhooks = WebhookTable(backend)
        self.entries = EntryTable(backend)

    @property
    def trouble(self) -> AifuError | None:
        """Returns why writing fails at present, or None if it works."""
        return self._backend.trouble

    @property
    def damage(self) -> str | None:
        """Returns the first damage that was found, if any."""
        return self._backend.damage

    def holds_lock(self) -> bool:
        """Tells whether this server is surely still the primary."""
        return self._backend.holds_lock()

    async def until_lock_is_lost(self) -> None:
        await self._backend.until_lock_is_lost()

    async def delete_expired(self) -> None:
        """Deletes the entries that have expired, and the versions that nothing uses."""
        queries = "delete_expired_entries", "delete_unused_versions"
        await self._backend.commit("housekeeping", *((query, {"now": time.time()}) for query in queries))


@asynccontextmanager
async def open_database(folder: Path, sync: str) -> AsyncIterator[Database]:
    """Opens the journal for this server alone. On leaving, it commits the writes that are still queued."""
    async with open_sqlite(folder, sync) as backend:
        yield Database(backend)


@asynccontextmanager
async def open_shared(folder: Path, state: StateSettings) -> AsyncIterator[SharedBackend]:
    """Opens the database that several servers or workers share."""
    if state.url is None:
        async with share_sqlite(folder, state.sync) as file:
            yield file
    else:
        from aifu_server.db.postgres.backend import share_postgres

        async with share_postgres(state.url, state.lease_seconds) as server:
            yield server


@asynccontextmanager
async def open_for_reading(folder: Path, state: StateSettings) -> AsyncIterator[Database]:
    """Opens the journal, which a server may be using. Of a file it opens a copy, which it may migrate."""
    if state.url is not None:
        async with open_shared(folder, state) as shared:
            yield Database(shared.reader)
        return
    with TemporaryDirectory(prefix="aifu-") as scratch:
        if (folder / FILE_NAME).exists():
            copy_database(folder / FILE_NAME, Path(scratch, FILE_NAME))
        async with open_database(Path(scratch), "normal") as database:
            yield database
