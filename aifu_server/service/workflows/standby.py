"""Keeps a standby's copy of the uploads as new as the primary's answers."""

import asyncio
from time import monotonic

from aifu_server.concurrency.locks import Locks
from aifu_server.concurrency.tasks import Tasks
from aifu_server.db.workflows import WorkflowTable
from aifu_server.model.errors import Unavailable
from aifu_server.model.names import fold
from aifu_server.security.caller import Caller
from aifu_server.security.outbound import Outbound
from aifu_server.service.usage import StoredBytes
from aifu_server.service.workflows.account import AccountUploads, Upload
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.service.workflows.uploads import Listing, Workflows
from aifu_server.service.workflows.version import Workflow
from aifu_server.settings import Limits

FRESH_SECONDS = 0.1
"""A standby trusts its copy for this long, and the primary waits as long before it acknowledges a change."""

_READ_SECONDS = 2


class StandbyWorkflows(Workflows):
    """Reads an account's uploads again when their count of changes has moved."""

    def __init__(
        self, tasks: Tasks, catalogue: Catalogue, table: WorkflowTable, outbound: Outbound, limits: Limits
    ) -> None:
        super().__init__(tasks, catalogue, table, outbound, limits, StoredBytes(limits.stored_bytes))
        self.database_is_away = False
        """While it is, the uploads that were last seen are served."""
        self._fresh_until: dict[str, float] = {}
        self._changes: dict[str, int] = {}
        self._reading = Locks()

    async def follow(self) -> None:
        """Reads the uploads that have changed, of all accounts, so that an outage finds them in memory."""
        for account, changes in (await self._table.all_changes()).items():
            if changes != self._changes.get(account):
                await self._catch_up(account)

    async def get(self, caller: Caller, name: str, revision: int | None = None) -> Workflow:
        if self._fresh_until.get(caller.id, 0) < monotonic():
            await self._catch_up(caller.id)
        return await super().get(caller, name, revision)

    async def search(self, caller: Caller, query: str) -> Listing:
        await self._catch_up(caller.id)
        return await super().search(caller, query)

    async def _catch_up(self, account: str) -> None:
        asked = monotonic()
        async with self._reading[account]:
            began = monotonic()
            if self._fresh_until.get(account, 0) >= asked or self.database_is_away:
                return
            try:
                async with asyncio.timeout(_READ_SECONDS):
                    changes = await self._table.changes(account)
            except (Unavailable, TimeoutError):
                self.database_is_away = True
                return
            if changes != self._changes.get(account):
                uploads = {fold(row.name): Upload.of(row) for row in await self._table.uploads_of(account)}
                self._by_account[account], self._changes[account] = AccountUploads(self._catalogue, uploads), changes
            self._fresh_until[account] = began + FRESH_SECONDS
