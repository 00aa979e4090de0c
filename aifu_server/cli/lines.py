"""Formats the lines that several commands print."""

from collections.abc import Sequence

from aifu_server.model.text import escape_controls


def one_line(text: str) -> str:
    """Escapes line breaks, and whatever could steer the terminal."""
    return escape_controls(text).replace("\n", "\\n")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
