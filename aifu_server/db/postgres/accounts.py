"""Keeps the accounts, and the keys that sign tokens, in PostgreSQL."""

import asyncio
import secrets
import weakref
from collections.abc import Awaitable, Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

from aifu_server.db.accounts import AccountTable
from aifu_server.db.postgres.connection import FAILURES, Connection, arguments, connect, fetch, query, unreachable
from aifu_server.db.postgres.schema import migrate
from aifu_server.model.errors import AifuError, Misconfigured

T = TypeVar("T")

_ANSWER_SECONDS = 5
_NONCE_BYTES = 12


def _cipher(secret: str, salt: bytes) -> AESGCM:
    return AESGCM(Scrypt(salt, length=32, n=1 << 12, r=8, p=1).derive(secret.encode()))


def seal(secret: str, name: str, key: bytes) -> bytes:
    """Encrypts a key under `[state] secret`. The result is stored."""
    nonce = secrets.token_bytes(_NONCE_BYTES)
    return nonce + _cipher(secret, nonce).encrypt(nonce, key, name.encode())


def unseal(secret: str, name: str, sealed: bytes) -> bytes:
    nonce = sealed[:_NONCE_BYTES]
    try:
        return _cipher(secret, nonce).decrypt(nonce, sealed[_NONCE_BYTES:], name.encode())
    except InvalidTag:
        raise Misconfigured(
            "`[state] secret` is not the one that this database was set up with. Every server needs the same."
        ) from None


class PostgresAccounts(AccountTable):
    """Runs each query on one connection, which has a thread and a loop of its own so that any thread can wait."""

    def __init__(self, url: str, secret: str) -> None:
        self._url = url
        self._secret = secret
        self._thread = ThreadPoolExecutor(1, "aifu-accounts-db")
        self._loop = asyncio.new_event_loop()
        self._open: list[Connection] = []
        weakref.finalize(self, _close, self._loop, self._open)

    def secret_key(self, name: str) -> bytes:
        """Returns a random key, which the first to ask for it makes. Raises `Misconfigured` under a wrong secret."""
        if not (rows := self._rows("find_secret", name=name)):
            self._rows("add_secret", name=name, sealed=seal(self._secret, name, secrets.token_bytes(32)))
            rows = self._rows("find_secret", name=name)
        return unseal(self._secret, name, rows[0][0])

    def _rows(self, query: str, **parameters: Any) -> list[Any]:
        return self._use(lambda connection: fetch(connection, query, **parameters))

    def _transaction(self, queries: Sequence[str], parameters: Mapping[str, Any]) -> list[int]:
        async def run(connection: Connection) -> list[int]:
            async with connection.transaction():
                await connection.execute("LOCK TABLE revision IN EXCLUSIVE MODE")
                tags = [await connection.execute(query(name)[0], *arguments(name, parameters)) for name in queries]
            return [int(tag.rpartition(" ")[2]) for tag in tags]

        return self._use(run)

    def _use(self, work: Callable[[Connection], Awaitable[T]]) -> T:
        async def use() -> T:
            try:
                if not await self._still_open():
                    self._open[:] = [await connect(self._url, statement_cache_size=0)]
                    await migrate(self._open[0])
                async with asyncio.timeout(_ANSWER_SECONDS):
                    return await work(self._open[0])
            except (AifuError, *FAILURES) as error:
                while self._open:
                    self._open.pop().terminate()
                known = error if isinstance(error, AifuError) else unreachable(self._url, error)
                raise Misconfigured(known.detail) from None

        return self._thread.submit(self._loop.run_until_complete, use()).result()

    async def _still_open(self) -> bool:
        """Tries the connection, since its loop does not run between queries and cannot see it end."""
        try:
            return bool(self._open and await self._open[0].execute("SELECT 1", timeout=_ANSWER_SECONDS))
        except FAILURES:
            self._open.pop().terminate()
            return False


def _close(loop: asyncio.AbstractEventLoop, connections: list[Connection]) -> None:
    if not loop.is_running():
        for connection in connections:
            connection.terminate()
        loop.close()
