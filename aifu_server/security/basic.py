"""Basic authentication (RFC 7617): the slow check, rationed."""

import asyncio
import base64
from concurrent.futures import ThreadPoolExecutor
from weakref import WeakValueDictionary

from aifu_server.model.errors import Busy, Unauthenticated
from aifu_server.security.caller import Caller
from aifu_server.security.passwords import REALM, canonical, check_password
from aifu_server.security.roster import Roster
from aifu_server.security.throttle import Throttle, source_of

CHALLENGE = f'Basic realm="{REALM}", charset="UTF-8"'
WRONG_PASSWORD = "The name or the password is wrong."

_THREADS = 2
_WAITING_FROM_ONE_SOURCE = 128
_WAITING_IN_ALL = 1024

_Attempt = tuple[str, str, str]  # address, name, password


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
    def __init__(self, roster: Roster, throttle: Throttle) -> None:
        self._roster, self._throttle = roster, throttle
        self._checks: dict[_Attempt, asyncio.Task[Caller | Busy | None]] = {}
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._threads = ThreadPoolExecutor(_THREADS, "aifu-passwords")

    async def verify(self, credentials: str, address: str) -> Caller:
        name, password = parse(credentials)
        self._throttle.check(address)
        attempt = (address, name, password)
        shared = attempt in self._checks
        if not shared:
            self._make_room(source_of(address))
            self._checks[attempt] = asyncio.create_task(self._check(*attempt))
            self._checks[attempt].add_done_callback(lambda _: self._checks.pop(attempt))
        # Shielded: others may share the check, and a guess counts even if its sender hangs up.
        outcome = await asyncio.shield(self._checks[attempt])
        if isinstance(outcome, Busy):
            raise outcome
        if outcome is not None:
            return outcome
        if shared:
            self._throttle.check(address)
            self._throttle.count_failure(address, name)
        raise Unauthenticated(WRONG_PASSWORD)

    def _make_room(self, source: str) -> None:
        from_source = sum(source_of(address) == source for address, _, _ in self._checks)
        if from_source >= _WAITING_FROM_ONE_SOURCE or len(self._checks) >= _WAITING_IN_ALL:
            raise Busy("Too many sign-ins are waiting. Try again shortly, or use a bearer token.", retry_after=5)

    async def _check(self, address: str, name: str, password: str) -> Caller | Busy | None:
        # One at a time from each source: parallel guesses cannot outrun the count, nor crowd out other people.
        turn = self._turns.setdefault(source_of(address), asyncio.Lock())
        async with turn:
            try:
                self._throttle.check(address)
            except Busy as busy:
                return busy
            await self._roster.refresh()
            account = self._roster.by_name.get(name)
            stored = account.password if account else None
            right = await asyncio.get_running_loop().run_in_executor(self._threads, check_password, password, stored)
            if account and right:
                return account.caller
            self._throttle.count_failure(address, name)
            return None

    async def close(self) -> None:
        for check in self._checks.values():
            check.cancel()
        await asyncio.gather(*self._checks.values(), return_exceptions=True)
        self._threads.shutdown(wait=False, cancel_futures=True)
