"""Keeps a copy of the accounts in memory, so that no request waits for the database."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from aifu_server.model.errors import Misconfigured
from aifu_server.security.accounts import Account, Accounts

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5


class AccountCache:
    """Caches the accounts, and calls `on_withdrawn` with the id of each that is removed or gets a new password."""

    def __init__(self, accounts: Accounts, on_withdrawn: Callable[[str], None]) -> None:
        self._on_withdrawn = on_withdrawn
        self.by_name: dict[str, Account] = {}
        self.by_id: dict[str, Account] = {}
        self._accounts = accounts
        self._revision: str | None = None
        self._logged_error: str | None = None
        self._reading = asyncio.Lock()
        # It has its own thread, so that a removed account loses access on time even when the shared pool is stuck.
        self._thread = ThreadPoolExecutor(1, "aifu-accounts")

    async def poll(self) -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            await self.refresh()

    async def refresh(self) -> None:
        """Reloads the accounts if they have changed. If they cannot be read, logs that and keeps the old ones."""
        try:
            async with self._reading:
                revision, accounts = await asyncio.get_running_loop().run_in_executor(self._thread, self._read)
                if accounts is not None:
                    self.by_name = {account.name: account for account in accounts}
                    before, self.by_id = self.by_id, {account.id: account for account in accounts}
                    for old in before.values():
                        if old.id not in self.by_id or self.by_id[old.id].stamp != old.stamp:
                            self._on_withdrawn(old.id)
                self._revision, self._logged_error = revision, None
        except Misconfigured as error:
            if error.detail != self._logged_error:
                log.error("Account changes are not being applied. %s", error.detail)
            self._logged_error = error.detail

    def _read(self) -> tuple[str, list[Account] | None]:
        revision = self._accounts.revision()
        return revision, None if revision == self._revision else self._accounts.list()

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)
