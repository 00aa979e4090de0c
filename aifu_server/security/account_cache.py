"""Keeps a copy of the accounts and keys in memory, so that no request waits for the database."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from aifu_server.db.accounts import KeyRow
from aifu_server.model.errors import Misconfigured
from aifu_server.security.accounts import Account, Accounts
from aifu_server.security.caller import Caller
from aifu_server.security.rates import Rate

log = logging.getLogger("aifu.auth")

_POLL_SECONDS = 0.5


class AccountCache:
    """Caches accounts and keys, and calls `on_withdrawn` with the caller of each password or key that has gone."""

    def __init__(self, accounts: Accounts, on_withdrawn: Callable[[Caller], None]) -> None:
        self._on_withdrawn = on_withdrawn
        self.by_name: dict[str, Account] = {}
        self.names: dict[str, str] = {}
        """Has each account's name by its id."""
        self.by_stamp: dict[str, Caller] = {}
        """Has a caller for each password and each key."""
        self.by_key_hash: dict[bytes, Caller] = {}
        self.rates: dict[str, Rate] = {}
        """Has each key's rate by its stamp."""
        self._accounts = accounts
        self._revision: str | None = None
        self._logged_error: str | None = None
        self._reading = asyncio.Lock()
        self._reads_begun = self._last_read = 0
        # It has its own thread, so that a removed account loses access on time even when the shared pool is stuck.
        self._thread = ThreadPoolExecutor(1, "aifu-accounts")

    async def poll(self) -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            await self.refresh()

    async def refresh(self) -> None:
        """Reloads the accounts if they have changed. If they cannot be read, logs that and keeps the old ones."""
        begun_before = self._reads_begun
        try:
            async with self._reading:
                # Those who wait share one read, so that a flood of invented keys cannot delay a revocation.
                if self._last_read > begun_before:
                    return
                self._reads_begun += 1
                revision, stored = await asyncio.get_running_loop().run_in_executor(self._thread, self._read)
                if stored is not None:
                    self._apply(*stored)
                self._revision, self._logged_error, self._last_read = revision, None, self._reads_begun
        except Misconfigured as error:
            if error.detail != self._logged_error:
                log.error("Account changes are not being applied. %s", error.detail)
            self._logged_error = error.detail

    def _read(self) -> tuple[str, tuple[list[Account], list[KeyRow]] | None]:
        accounts, revision = self._accounts, self._accounts.revision()
        return revision, None if revision == self._revision else (accounts.list(), accounts.keys.list())

    def _apply(self, accounts: list[Account], keys: list[KeyRow]) -> None:
        owners = {account.id: account.caller for account in accounts}
        self.by_name = {account.name: account for account in accounts}
        self.names = {account.id: account.name for account in accounts}
        self.by_key_hash = {
            key.hash: replace(
                owner, scopes=owner.scopes & key.scopes, expires=key.expires, stamp=key.stamp, key=key.name
            )
            for key in keys
            if (owner := owners.get(key.account))
        }
        self.rates = {key.stamp: self.rates.get(key.stamp) or Rate(key.rate) for key in keys if key.rate}
        before = self.by_stamp
        self.by_stamp = {caller.stamp: caller for caller in (*owners.values(), *self.by_key_hash.values())}
        for stamp in before.keys() - self.by_stamp.keys():
            self._on_withdrawn(before[stamp])

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)
