"""Compares names, quotes them in messages, and suggests corrections for mistyped ones."""

import difflib
import heapq
import re
from collections.abc import Iterable

_SHOWN = 8
_LONGEST = 80
_COMPARED = 24
_INSTANCE_ID = re.compile(r"\d*?([A-Z][A-Z0-9]{2,3}-[A-Z0-9]{3}-V\d+\.\d+)(?:-[A-Z]\d+)?", re.IGNORECASE)


def fold(name: str) -> str:
    """Returns the key by which names of modules, workflows and ports are compared: without case, `_` and `-`."""
    return name.casefold().replace("_", "").replace("-", "")


def aim_type(name: str) -> str:
    """Returns the type in an MPAI instance id, as `MMC-TST-V2.5` in `1MMC-TST-V2.5-I01`. Other names stay whole."""
    found = _INSTANCE_ID.fullmatch(name)
    return found[1] if found else name


def quote(text: str) -> str:
    """Shortens, escapes and quotes untrusted text for a message or a log line."""
    return repr(text if len(text) <= _LONGEST else text[:_LONGEST] + "…")


def suggest(name: str, known: Iterable[str]) -> str:
    """Returns a sentence that offers the nearest known names, or the first few if none is near."""
    by_key = {fold(each): each for each in known}
    word = fold(name[:_LONGEST])
    pairs = {word[index : index + 2] for index in range(len(word))}
    # A close comparison takes milliseconds, and a client can upload thousands of names.
    likely = heapq.nlargest(_COMPARED, by_key, lambda key: sum(map(key.__contains__, pairs)) / (len(key + word) or 1))
    if near := difflib.get_close_matches(word, likely, n=3):
        return f"Did you mean {' or '.join(quote(by_key[key]) for key in near)}?"
    if not by_key:
        return "There are none."
    listed = ", ".join(map(quote, sorted(by_key.values())[:_SHOWN]))
    return f"Known: {listed}{f' and {len(by_key) - _SHOWN} more' if len(by_key) > _SHOWN else ''}."
