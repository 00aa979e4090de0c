"""Loads named queries, and joins the rows of each bulk query into few statements.

Python releases the interpreter's lock for each statement, and under load getting it back costs far more than SQLite's
own work. So the few queries that every message needs run once for a whole transaction.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from aifu_server.db.backend import Statement

_MOST_ROWS = 32


def load_queries(file_name: str) -> dict[str, str]:
    """Returns the SQL of a file in this folder, by the names in its `-- name:` lines."""
    _, *parts = re.split(r"(?m)^-- name: (\w+)$", Path(__file__).with_name(file_name).read_text("utf-8"))
    return {name: sql.strip() for name, sql in zip(parts[::2], parts[1::2], strict=True)}


def to_sql(queries: Mapping[str, str], statements: Iterable[Statement]) -> Iterator[tuple[str, Any]]:
    """Yields the SQL and the parameters of one transaction. Of two bulk rows with one key, the later counts."""
    bulk: dict[str, dict[Any, Sequence[Any]]] = {}
    for name, parameters in statements:
        if isinstance(parameters, tuple):
            bulk.setdefault(name, {})[parameters[0]] = parameters
        else:
            yield queries[name], parameters
    for name in sorted(bulk, key=list(queries).index):
        rows = list(bulk[name].values())
        for start in range(0, len(rows), _MOST_ROWS):
            some = rows[start : start + _MOST_ROWS]
            yield _with_rows(queries[name], len(some), len(some[0])), [value for row in some for value in row]


@cache
def _with_rows(sql: str, rows: int, columns: int) -> str:
    return sql.format(rows=", ".join([f"({', '.join('?' * columns)})"] * rows))
