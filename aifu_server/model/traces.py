"""Defines the trace of one exchange, and the short previews of values in it."""

import dataclasses
import datetime
import decimal
import enum
import math
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Literal

from aifu_server.model.datatypes.files import File

MOST_ITEMS = 8
_MOST_CHARACTERS = 200
_ROOM = 400
"""Is about how many characters of one value are shown."""


@dataclass(frozen=True, slots=True)
class Use:
    """Says what one use of a module did in an exchange."""

    module: str
    """Is the use's label in the workflow."""
    state: Literal["ran", "skipped", "failed"]
    seconds: float
    calls: int
    missing: list[str]
    inputs: dict[str, Any]
    outputs: dict[str, Any]
    uploaded: bool

    def shown(self, all_previews: bool) -> dict[str, Any]:
        fields = {"module": self.module, "state": self.state, "seconds": round(self.seconds, 6), "calls": self.calls}
        fields |= {"missing": self.missing} if self.state == "skipped" else {}
        return fields | ({"inputs": self.inputs, "outputs": self.outputs} if all_previews or self.uploaded else {})


@dataclass(slots=True)
class Trace:
    """Asks for a trace as the `trace` of an exchange's sink. It has its uses once that exchange has ended."""

    all_previews: bool = True
    """If it is False, only the uses that an upload names show their values."""
    uses: list[Use] = field(default_factory=list)

    def shown(self) -> list[dict[str, Any]]:
        return [use.shown(self.all_previews) for use in self.uses]


def preview(value: Any) -> Any:
    """Returns a small JSON value that looks like this one. Its cost does not grow with the value's size."""
    room = _ROOM

    def text(whole: str) -> str:
        nonlocal room
        kept = whole[: max(min(room, _MOST_CHARACTERS), 20)]
        room -= len(kept)
        return kept.encode("utf-8", "replace").decode() + "…" * (len(kept) < len(whole))

    def part(value: Any) -> Any:
        nonlocal room
        room -= 8
        if isinstance(value, enum.Enum):
            return part(value.value)
        if value is None or isinstance(value, bool):
            return value
        if isinstance(value, int):
            return int(value) if value.bit_length() < 64 else f"<integer of {value.bit_length():,} bits>"
        if isinstance(value, float):
            return float(value) if math.isfinite(value) else str(value)
        if isinstance(value, str | datetime.date | datetime.time | datetime.timedelta | decimal.Decimal | uuid.UUID):
            return text(str(value))
        if isinstance(value, bytes | bytearray | File):
            return f"<{len(value):,} bytes>"
        if hasattr(value, "__pydantic_fields_set__") or dataclasses.is_dataclass(type(value)):
            declared = getattr(type(value), "__pydantic_fields__", None) or type(value).__dataclass_fields__
            value = {name: getattr(value, name) for name, each in declared.items() if each.repr}
        if isinstance(value, Mapping):
            pairs = {str(part(key)): part(each) for key, each in islice(value.items(), MOST_ITEMS) if room > 0}
            return pairs | ({"…": f"{len(value) - len(pairs):,} more"} if len(pairs) < len(value) else {})
        shape = (tuple(value.shape) if hasattr(value, "shape") else (len(value),)) if hasattr(value, "tolist") else None
        if shape == ():
            return part(value.tolist())
        if shape and len(shape) > 1:
            return f"<{type(value).__name__} of shape {shape}>"
        if shape or isinstance(value, list | tuple | set | frozenset):
            return with_count([part(each) for each in islice(value, MOST_ITEMS) if room > 0], len(value))
        return f"<{type(value).__name__}>"  # its own repr may be slow, or hold a secret

    return part(value)


def with_count(first: list[Any], total: int) -> list[Any]:
    """Returns the previews of a list's first items, followed by how many are left out."""
    return [*first, f"… {total - len(first):,} more"] if total > len(first) else first
