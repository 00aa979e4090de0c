"""Brings the schema `aifu` up to date. A migration that was released never changes."""

import asyncio
from pathlib import Path

from aifu_server.db.backend import log
from aifu_server.db.postgres.connection import LOCK_SPACE, SCHEMA_LOCK, SERVERS_LOCK, Connection, connect
from aifu_server.model.errors import Misconfigured

MIGRATIONS = sorted((Path(__file__).parent / "migrations").glob("[0-9]*.sql"))

_WAIT_SECONDS = 0.5


async def format_of(connection: Connection) -> int:
    """Returns how many migrations the schema has had. Raises `Misconfigured` if a newer aifu wrote it."""
    # A query of the catalogue sees a table that another session has just made, while a lookup of its name may not.
    made = await connection.fetchval("SELECT 1 FROM pg_tables WHERE schemaname = 'aifu' AND tablename = 'format'")
    version: int = await connection.fetchval("SELECT number FROM aifu.format") if made else 0
    if version > len(MIGRATIONS):
        raise Misconfigured(
            f"The database in `[state] url` is in format {version}, written by a newer aifu; this one knows up to "
            f"{len(MIGRATIONS)}. Upgrade aifu. The database has not been changed."
        )
    return version


async def migrate(connection: Connection) -> None:
    """Applies the missing migrations in one transaction, once no older server is using the database."""
    told = False
    while await format_of(connection) < len(MIGRATIONS):
        async with connection.transaction():
            await connection.execute("SELECT pg_advisory_xact_lock($1, $2)", LOCK_SPACE, SCHEMA_LOCK)
            if (version := await format_of(connection)) == len(MIGRATIONS):
                return
            if await keep_servers_out(connection):
                if not version:
                    await connection.execute(
                        _CREATE if await connection.fetchval(_SCHEMA) else _CREATE_SCHEMA + _CREATE
                    )
                for script in MIGRATIONS[version:]:
                    await connection.execute(script.read_text("utf-8"))
                await connection.execute("UPDATE format SET number = $1", len(MIGRATIONS))
                return
        if not told:
            log.warning("The database needs a migration, which waits until the older aifu servers on it have stopped.")
            told = True
        await asyncio.sleep(_WAIT_SECONDS)


_SCHEMA = "SELECT 1 FROM pg_namespace WHERE nspname = 'aifu'"
_CREATE_SCHEMA = "CREATE SCHEMA aifu;"
_CREATE = "CREATE TABLE format (number integer NOT NULL); INSERT INTO format VALUES (0);"


async def keep_servers_out(connection: Connection) -> bool:
    """Keeps servers from joining until the transaction ends. Returns False if one is there already."""
    return bool(await connection.fetchval("SELECT pg_try_advisory_xact_lock($1, $2)", LOCK_SPACE, SERVERS_LOCK))


async def check_sessions(url: str) -> None:
    """Raises `Misconfigured` if a pooler shares PostgreSQL's sessions between connections, as none can hold a lock."""
    first = await connect(url, statement_cache_size=0)
    try:
        second = await connect(url, statement_cache_size=0)
        try:
            mine = await first.fetchval("SELECT pg_backend_pid()")
            async with second.transaction():
                shared = mine == await second.fetchval("SELECT pg_backend_pid()")
                shared = shared or mine != await first.fetchval("SELECT pg_backend_pid()")
        finally:
            second.terminate()
    finally:
        first.terminate()
    if shared:
        raise Misconfigured(_POOLER)


_POOLER = (
    "`[state] url` leads to a pooler that hands out a session for each transaction, so it cannot hold aifu's lock. "
    "Name PostgreSQL itself, or a pooler in session mode."
)
