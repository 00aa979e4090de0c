"""Reads and writes values at paths such as `$[0].data`, for the mapping rules."""

import re
from typing import Any

Path = tuple[str | int, ...]

ABSENT: Any = object()
"""Stands for a missing value, which differs from JSON's null."""

_STEP = re.compile(r"\.([\w-]+)|\[([0-9]{1,4})\]")


def parse(text: str) -> Path:
    if not re.fullmatch(rf"\$(?:{_STEP.pattern})*", text):
        raise ValueError('should be "$" followed by .name and [index] steps, such as "$[0].data"')
    return tuple(name or int(index) for name, index in _STEP.findall(text))


def get(value: Any, path: Path) -> Any:
    for step in path:
        if isinstance(step, str):
            value = value.get(step, ABSENT) if isinstance(value, dict) else ABSENT
        else:
            value = value[step] if isinstance(value, list) and step < len(value) else ABSENT
    return value


def put(target: Any, path: Path, value: Any) -> Any:
    """Returns a copy of `target` with the value at `path`. It copies because later rules may read the original."""
    if not path:
        return value
    step = path[0]
    inner = put(get(target, path[:1]), path[1:], value)
    if isinstance(step, str):
        return (target if isinstance(target, dict) else {}) | {step: inner}
    items = list(target) if isinstance(target, list) else []
    items += [None] * (step + 1 - len(items))
    items[step] = inner
    return items
