"""Checks Basic credentials (RFC 7617), and limits how many of the slow password checks can wait."""

import asyncio
import base64
from concurrent.futures import ThreadPoolExecutor

from aifu_server.model.errors import Busy, Unauthenticated
from aifu_server.security.account_cache import AccountCache
from aifu_server.security.caller import Caller
from aifu_server.security.passwords import REALM, canonical, check_password
from aifu_server.security.throttle import Throttle, source_of

CHALLENGE = f'Basic realm="{REALM}", charset="UTF-8"'
WRONG_PASSWORD = "The name or the password is wrong."

_THREADS = 2
_WAITING_FROM_ONE_SOURCE = 128
_WAITING_IN_ALL = 1024

_Check = asyncio.Task[Caller | Busy | None]


def parse(credentials: str) -> tuple[str, str]:
    try:
        data = base64.b64decode(credentials, validate=True)
    except ValueError:
        data = b""
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = data.decode("latin-1")  # what requests and aiohttp send
    name, colon, password = text.partition(":")
    if not colon:
        raise Unauthenticated("Basic credentials are NAME:PASSWORD in base64.")
    return canonical(name), password


class Basic:
    """Checks each source's passwords one at a time, so parallel guesses cannot evade the throttle or delay others."""

    def __init__(self, accounts_cache: AccountCache, throttle: Throttle) -> None:
        self._accounts_cache, self._throttle = accounts_cache, throttle
        self.waiting: dict[str, dict[tuple[str, str], _Check]] = {}  # by source, then by name and password
        self._threads = ThreadPoolExecutor(_THREADS, "aifu-passwords")

    async def verify(self, credentials: str, address: str) -> Caller:
        attempt = name, _ = parse(credentials)
        shared = self.waiting.get(source_of(address), {}).get(attempt)
        # Shielded, because other requests may share the check, and a guess must count even if its sender hangs up.
        outcome = await asyncio.shield(shared or self._enqueue(address, attempt))
        if isinstance(outcome, Busy):
            raise outcome
        if outcome is not None:
            return outcome
        if shared:
            self._throttle.check(address)
            self._throttle.count_failure(address, name)
        raise Unauthenticated(WRONG_PASSWORD)

    async def wait_for_pending(self, address: str) -> None:
        """Delays a cached password behind its source's pending checks, or a quick reply would reveal a right guess."""
        await self._after(self._last_check(address), address)

    def _last_check(self, address: str) -> _Check | None:
        checks = self.waiting.get(source_of(address), {})
        if len(checks) >= _WAITING_FROM_ONE_SOURCE:
            raise _queue_full()
        return next(reversed(checks.values()), None)

    async def _after(self, previous: _Check | None, address: str) -> None:
        if previous:
            await asyncio.wait([previous])
        self._throttle.check(address)

    def _enqueue(self, address: str, attempt: tuple[str, str]) -> _Check:
        previous = self._last_check(address)
        if sum(map(len, self.waiting.values())) >= _WAITING_IN_ALL:
            self._throttle.count_failure(address, attempt[0])  # a refusal reveals that it is no cached password
            raise _queue_full()
        check = asyncio.create_task(self._check(previous, address, *attempt))
        self.waiting.setdefault(source_of(address), {})[attempt] = check
        return check

    async def _check(self, previous: _Check | None, address: str, name: str, password: str) -> Caller | Busy | None:
        try:
            await self._after(previous, address)
            await self._accounts_cache.refresh()  # the account or its password may be brand new
            account = self._accounts_cache.by_name.get(name)
            stored = account.password if account else None
            right = await asyncio.get_running_loop().run_in_executor(self._threads, check_password, password, stored)
            if account and right:
                return account.caller
            self._throttle.count_failure(address, name)
            return None
        except Busy as busy:
            return busy  # not raised, since nobody may be left to catch it
        finally:
            source = source_of(address)
            del self.waiting[source][name, password]
            if not self.waiting[source]:
                del self.waiting[source]

    async def close(self) -> None:
        checks = [check for by_attempt in self.waiting.values() for check in by_attempt.values()]
        for check in checks:
            check.cancel()
        await asyncio.gather(*checks, return_exceptions=True)
        self._threads.shutdown(wait=False, cancel_futures=True)


def _queue_full() -> Busy:
    return Busy("Too many sign-ins are waiting. Try again shortly, or use a bearer token.", retry_after=5)
