"""Small JSON values by space and key. Functions that change them return a statement."""

import time
from typing import Any

import orjson

from aifu_server.db.database import Database
from aifu_server.db.sqlite.statements import Statement


async def value(database: Database, space: str, key: str) -> Any:
    sql = "SELECT value FROM entries WHERE space = ? AND key = ? AND (expires IS NULL OR expires > ?)"
    rows = await database.rows(sql, (space, key, time.time()))
    return orjson.loads(rows[0][0]) if rows else None


async def starting_with(database: Database, space: str, prefix: str) -> dict[str, Any]:
    sql = "SELECT key, value FROM entries WHERE space = ? AND key >= ? AND key < ? AND (expires IS NULL OR expires > ?)"
    rows = await database.rows(sql, (space, prefix, prefix + "\U0010ffff", time.time()))
    return {key: orjson.loads(content) for key, content in rows}


def put(space: str, key: str, content: Any, expires: float | None) -> Statement:
    if content is None:
        return "DELETE FROM entries WHERE space = ? AND key = ?", (space, key)
    return "INSERT OR REPLACE INTO entries VALUES (?, ?, ?, ?)", (space, key, orjson.dumps(content).decode(), expires)


def increment(space: str, key: str) -> Statement:
    sql = "INSERT INTO entries VALUES (?, ?, 1, NULL) ON CONFLICT (space, key) DO UPDATE SET value = value + 1"
    return sql, (space, key)


def drop_expired() -> Statement:
    return "DELETE FROM entries WHERE expires <= ?", (time.time(),)
