"""Finds the damage that no checksum shows: in the file's structure, and in values that their column cannot hold."""

import re
import sqlite3
from collections.abc import Callable
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from aifu_server.db.sqlite.schema import open_for_writing

_YEAR_10000 = 253_402_300_800
_NEVER = _YEAR_10000 / 2


class Column(NamedTuple):
    """Says which values a column can hold, and which takes the place of any other."""

    allows: Callable[[Any], bool]
    substitute: Any


def _typed(kind: type) -> Column:
    return Column(lambda value: isinstance(value, kind), kind())


def _time(substitute: float) -> Column:
    return Column(lambda value: isinstance(value, int | float) and 0 <= value < _YEAR_10000, substitute)


def _or_null(column: Column) -> Column:
    return column._replace(allows=lambda value: value is None or column.allows(value))


_TEXT = _typed(str)
_COUNT = Column(lambda value: isinstance(value, int) and value >= 0, 0)
_BY_NAMES = {
    "id account controller gateway job key meta name owner phase port receiver sender state terms upload": _TEXT,
    "value version workflow": _TEXT,
    "client error label reason": _or_null(_TEXT),
    "answer fingerprint options pin source": _typed(bytes),
    "counters data": _or_null(_typed(bytes)),
    "attempts exchange expired failures inputs inputs_size kind message outputs outputs_size": _COUNT,
    "revision sequence size strikes total unfinished": _COUNT,
    "checksum": _typed(int),
    "progress": _or_null(_typed(float)),
    "changed created due seconds": _time(0.0),
    "ended started": _or_null(_time(1.0)),
    "touched used": _time(_NEVER),  # so that damage makes nothing expire
    "expires": _or_null(_time(_NEVER)),
}
COLUMNS = {name: column for names, column in _BY_NAMES.items() for name in names.split()}
"""Has each column that a query returns, by its name."""

NEEDS_SOUND_TABLE = {
    "find_idempotency_record": "receipts",
    "find_instance": "instances",
    "find_session": "sessions",
    "instance_messages": "messages",
    "newest_jobs": "jobs",
    "newest_jobs_with_label": "jobs",
    "revisions": "revisions",
    "sessions_of_account": "sessions",
    "state_messages": "messages",
    "stopped_instances": "instances",
}
"""A row that one of these queries missed would make for a wrong answer, where others give an error."""


def checked_rows(cursor: sqlite3.Cursor) -> tuple[list[sqlite3.Row], set[str]]:
    """Returns the cursor's rows with substitutes for impossible values, and the columns that had any."""
    names = [name for name, *_ in cursor.description]
    if unknown := set(names) - COLUMNS.keys():
        raise sqlite3.DatabaseError(f"its tables are damaged, and have a column {unknown.pop()!r}")
    columns = list(zip(*cursor.fetchall(), strict=True))
    impossible = set()
    for index, values in enumerate(columns):
        allows, substitute = COLUMNS[names[index]]
        if not all(map(allows, values)):
            impossible.add(names[index])
            columns[index] = tuple(value if allows(value) else substitute for value in values)
    return [sqlite3.Row(cursor, values) for values in zip(*columns, strict=True)], impossible


def damaged_tables(connection: sqlite3.Connection) -> dict[str, str]:
    """Returns what is wrong with each table's definition, pages or indexes. It reads the whole file.

    A fault that belongs to no table is under the empty name. Raises `sqlite3.Error` if the disk cannot be read.
    """
    connection.execute("BEGIN")  # once, since SQLite reports an I/O error at the start of a transaction as damage
    faults = changed_definitions(connection)
    if anywhere := _fault(connection, "1"):
        tables = (name for kind, name, _, _ in _expected() if kind == "table")
        found = {table: fault for table in tables if (fault := _fault(connection, table))}
        faults |= found or {"": anywhere}
    return faults


def changed_definitions(connection: sqlite3.Connection) -> dict[str, str]:
    """Returns, by table or view, which definition is not as the migrations leave it."""
    changed = _expected() - _definitions(connection)
    return {table: f"the definition of {name} has changed" for _, name, table, _ in changed}


@cache
def _expected() -> set[tuple[str, ...]]:
    with closing(open_for_writing(Path(":memory:"), "normal")) as new:
        return _definitions(new)


def _definitions(connection: sqlite3.Connection) -> set[tuple[str, ...]]:
    rows = connection.execute("SELECT type, name, tbl_name, CAST(sql AS BLOB) FROM sqlite_master WHERE sql NOT NULL")
    return {(*names, re.sub(r'--.*|[\s"]', "", sql.decode(errors="replace"))) for *names, sql in rows}


def _fault(connection: sqlite3.Connection, scope: str) -> str | None:
    try:
        found = str(connection.execute(f"PRAGMA integrity_check({scope})").fetchone()[0])
    except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
        if getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_INTERRUPT, sqlite3.SQLITE_IOERR):
            raise
        found = str(error)
    if re.search(r"unable to get the page. error code=(?!11\b)", found):
        raise sqlite3.OperationalError("disk I/O error")
    return None if found == "ok" else " ".join(found.split())[:200]
