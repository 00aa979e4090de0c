"""Opens the journal, and gathers its typed operations."""

import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from aifu_server.db.backend import Backend
from aifu_server.db.controllers import ControllerTable
from aifu_server.db.entries import EntryTable
from aifu_server.db.idempotency import IdempotencyTable
from aifu_server.db.instances import InstanceTable
from aifu_server.db.jobs import JobTable, WebhookTable
from aifu_server.db.messages import MessageTable
from aifu_server.db.sessions import SessionTable
from aifu_server.db.sqlite.backend import open_sqlite
from aifu_server.db.sqlite.schema import FILE_NAME, copy_database
from aifu_server.db.workflows import WorkflowTable
from aifu_server.model.errors import AifuError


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
async def open_copy(folder: Path) -> AsyncIterator[Database]:
    """Opens a temporary copy of the journal, in the newest format. A server may be using the original."""
    with TemporaryDirectory(prefix="aifu-") as scratch:
        if (folder / FILE_NAME).exists():
            copy_database(folder / FILE_NAME, Path(scratch, FILE_NAME))
        async with open_database(Path(scratch), "normal") as database:
            yield database
