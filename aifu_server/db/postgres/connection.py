"""Connects to PostgreSQL, and runs named queries there."""

import asyncio
import re
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from functools import cache
from typing import TYPE_CHECKING, Any, TypeAlias
from urllib.parse import unquote, urlsplit

import asyncpg

from aifu_server.concurrency.forks import closed_in_forks
from aifu_server.db.queries import QUERIES as SHARED
from aifu_server.db.queries import load_queries
from aifu_server.model.errors import Misconfigured, Unavailable

if TYPE_CHECKING:
    Connection: TypeAlias = asyncpg.Connection[asyncpg.Record]
else:
    Connection = asyncpg.Connection

FAILURES = (asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError, OSError)
"""All that a query can raise. `TimeoutError` is among them."""

LOCK_SPACE = int.from_bytes(b"aifu")
PRIMARY_LOCK, SERVERS_LOCK, STANDBYS_LOCK, SCHEMA_LOCK = range(1, 5)
"""Advisory locks. Every server shares `SERVERS_LOCK`, and every one that is not stopping shares `STANDBYS_LOCK`."""

_OWN = load_queries("postgres/queries.sql")
_CONNECT_SECONDS = 5
_OLDEST = 14


@cache
def query(name: str) -> tuple[str, list[str]]:
    """Returns a query's SQL with numbered parameters, and their names in that order."""
    names: dict[str, int] = {}
    sql = _OWN.get(name) or SHARED[name]
    return re.sub(r"(?<!:):(\w+)", lambda found: f"${names.setdefault(found[1], len(names) + 1)}", sql), list(names)


def arguments(name: str, parameters: Mapping[str, Any]) -> list[Any]:
    """Returns a query's parameters in order. PostgreSQL's text cannot hold NUL, which becomes U+FFFD."""
    values = (parameters[each] for each in query(name)[1])
    return [value.replace("\0", "\ufffd") if isinstance(value, str) else value for value in values]


async def fetch(connection: Connection, name: str, /, **parameters: Any) -> list[Any]:
    return await connection.fetch(query(name)[0], *arguments(name, parameters))


async def connect(url: str, **options: Any) -> Connection:
    """Opens a connection to aifu's schema. Raises `Unavailable`, with a cause that never holds the password."""
    try:
        connection: Connection = await asyncpg.connect(url, timeout=_CONNECT_SECONDS, **options)
    except (*FAILURES, ValueError) as error:
        raise unreachable(url, error) from None
    try:
        if connection.get_server_version().major < _OLDEST:
            raise Misconfigured(f"aifu needs PostgreSQL {_OLDEST} or later, and `[state] url` names an older one.")
        async with asyncio.timeout(_CONNECT_SECONDS):
            # Queues are often empty, and a plan that was made for an empty table would scan a full one.
            await connection.execute("SET search_path = aifu; SET enable_seqscan = off; SET jit = off")
            await fetch(connection, "commit_synchronously")
            await connection.set_type_codec("numeric", schema="pg_catalog", encoder=str, decoder=int)  # as sums are
    except BaseException as error:
        connection.terminate()
        if isinstance(error, FAILURES):
            raise unreachable(url, error) from None
        raise
    _keep_from_forks(connection)
    return connection


def socket_of(connection: Any) -> Any:
    return connection._transport.get_extra_info("socket")  # asyncpg has no public way to it


def _keep_from_forks(connection: Connection) -> None:
    """Keeps a module's forked child from holding the connection, and with it a lock, after the server has died."""
    held = ExitStack()
    held.enter_context(closed_in_forks(lambda: [] if connection.is_closed() else [socket_of(connection).fileno()]))
    connection.add_termination_listener(lambda _: held.close())


def unreachable(url: str, error: BaseException) -> Unavailable:
    # A URL that cannot be parsed is quoted in parts, any of which may be the password.
    why = "it is no valid URL" if isinstance(error, ValueError) else str(error) or "it does not answer"
    with suppress(ValueError):
        for secret in filter(None, [password := urlsplit(url).password or "", unquote(password)]):
            why = why.replace(secret, "***")
    return Unavailable(f"The database in `[state] url` cannot be used: {why.rstrip('.')}.", retry_after=1)
