"""Loads named queries, and gathers the rows of bulk queries.

Each statement has a fixed cost that is far above the database's own work: SQLite's is the interpreter's lock, and
PostgreSQL's is a trip over the network. So the few queries that every message needs run once for a whole transaction.
"""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from aifu_server.db.backend import Statement

Row = tuple[Any, ...]


def load_queries(*files: str) -> dict[str, str]:
    """Returns the SQL in files of this package, by the names in their `-- name:` lines. A later file wins."""
    text = "".join((Path(__file__).parent / file).read_text("utf-8") for file in files)
    _, *parts = re.split(r"(?m)^-- name: (\w+)$", text)
    return {name: re.sub(r"(?m)^--.*", "", sql).strip() for name, sql in zip(parts[::2], parts[1::2], strict=True)}


QUERIES = load_queries("queries.sql", "accounts.sql")
BULK = [name for name, sql in QUERIES.items() if "{rows}" in sql]


def gather_bulk(statements: Iterable[Statement]) -> tuple[list[tuple[str, Mapping[str, Any]]], dict[str, list[Row]]]:
    """Returns the plain statements, and each bulk query's rows. Of two rows with one key, the later counts."""
    plain = []
    bulk: dict[str, dict[Any, Row]] = {name: {} for name in BULK}
    for name, parameters in statements:
        if isinstance(parameters, tuple):
            bulk[name][parameters[0]] = parameters
        else:
            plain.append((name, parameters))
    return plain, {name: list(rows.values()) for name, rows in bulk.items()}
