"""Copies a stopped home's journal, accounts and keys into PostgreSQL."""

import sqlite3
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path

from aifu_server.db.postgres.accounts import seal
from aifu_server.db.postgres.connection import FAILURES, Connection, connect, fetch, unreachable
from aifu_server.db.postgres.schema import keep_servers_out, migrate
from aifu_server.db.sqlite.backend import open_sqlite
from aifu_server.db.sqlite.schema import FILE_NAME, read_only
from aifu_server.model.errors import Misconfigured


async def move_home(folder: Path, keys: Mapping[str, bytes], url: str, secret: str) -> dict[str, int]:
    """Copies everything in one transaction, and returns the number of rows of each table. The home keeps its own."""
    async with open_sqlite(folder, "full"):  # which keeps a server out, and brings the format up to date
        connection = await connect(url)
        try:
            await migrate(connection)
            async with connection.transaction():
                await _check_unused(connection)
                copied = await _copy(connection, folder / FILE_NAME) | await _copy(connection, folder / "accounts.db")
                await connection.execute("DELETE FROM secrets")
                for name, key in keys.items():
                    await fetch(connection, "add_secret", name=name, sealed=seal(secret, name, key))
            return copied
        except FAILURES as error:
            raise unreachable(url, error) from None
        finally:
            connection.terminate()


async def _check_unused(connection: Connection) -> None:
    if not await keep_servers_out(connection):
        raise Misconfigured("An aifu server is using that database. Stop it, or name an empty database.")
    await connection.execute("LOCK TABLE revision IN EXCLUSIVE MODE")
    if await connection.fetchval("SELECT EXISTS (SELECT FROM accounts) OR EXISTS (SELECT FROM owners)"):
        raise Misconfigured(
            "That database has accounts or work already, so nothing was copied. If an earlier move to it ran to "
            "its end, it is ready to use. Otherwise name an empty database."
        )


async def _copy(connection: Connection, file: Path) -> dict[str, int]:
    copied = {}
    with closing(sqlite3.connect(read_only(file), uri=True)) as source:
        for table, sql in source.execute("SELECT name, sql FROM sqlite_master WHERE type = 'table'").fetchall():
            rows = source.execute(f"SELECT * FROM {table}" + ("" if "WITHOUT ROWID" in sql else " ORDER BY rowid"))
            columns = [each[0] for each in rows.description]
            records = (tuple(map(_converted, columns, row)) for row in rows)
            await connection.execute(f"DELETE FROM {table}")
            tag = await connection.copy_records_to_table(table, columns=columns, records=records)
            copied[table] = int(tag.rpartition(" ")[2])
    return copied


def _converted(column: str, value: object) -> object:
    if isinstance(value, str):
        return value.replace("\0", "\ufffd")
    return bool(value) if column == "expired" else value
