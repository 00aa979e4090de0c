"""Statements, and the joining of many alike into one.

Python gives up the interpreter's lock for each statement, and under load getting it back costs far more than SQLite's
own work. So the few statements that every message needs are run once for a whole transaction.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

_MOST_ROWS = 32


@dataclass(frozen=True, eq=False)
class Bulk:
    """SQL with `{}` in the place of a list of rows. A row begins with its key; of two with one key the later counts."""

    rank: int
    """Bulk statements run after a transaction's other ones, in this order."""
    sql: str


Statement = tuple[str | Bulk, Sequence[Any]]


def joined(statements: Iterable[Statement]) -> Iterator[tuple[str, Sequence[Any]]]:
    bulks: dict[Bulk, dict[Any, Sequence[Any]]] = {}
    for sql, row in statements:
        if isinstance(sql, str):
            yield sql, row
        else:
            bulks.setdefault(sql, {})[row[0]] = row
    for bulk in sorted(bulks, key=lambda bulk: bulk.rank):
        rows = list(bulks[bulk].values())
        for start in range(0, len(rows), _MOST_ROWS):
            some = rows[start : start + _MOST_ROWS]
            yield _spelled(bulk, len(some), len(some[0])), [value for row in some for value in row]


@cache
def _spelled(bulk: Bulk, rows: int, columns: int) -> str:
    return bulk.sql.format(", ".join([f"({', '.join('?' * columns)})"] * rows))
