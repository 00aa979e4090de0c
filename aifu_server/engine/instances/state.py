"""Stores an instance's state in chunks, so that an exchange writes about as much as it has changed.

A chunk is a message whose `port` is the label of the module or cycle that it belongs to. Its `sequence` names it, and
its `exchange` names the chunk before it, or is 0 for the first.
"""

import pickle
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

from aifu_server.engine.dataflow.exchange import Saved
from aifu_server.model.errors import Damaged
from aifu_server.model.messages import Kind, Message

_CHUNK_BYTES = 4000
"""A chunk of this size fits one of the database's pages."""
_MOST_PARTS = 16
"""A long run of new bytes is cut into this many chunks. Each is cut again when something in it changes."""
_SEARCHES = 8
"""The search for chunks that have moved reads the new bytes at most this many times."""

_WHOLE = ""
"""The label of state from journal formats 1 and 2, which is one pickled dict."""

Chunks = dict[str, list[Message]]
"""Each label's chunks, in order."""


class StateChange(NamedTuple):
    """Holds the messages that turn one stored state into the next."""

    added: list[Message]
    removed: list[Message]
    chunks: Chunks
    """What is stored afterwards."""


def read_state(messages: Sequence[Message]) -> tuple[Saved, Chunks]:
    """Returns the state among an instance's stored messages, and its chunks. Raises `Damaged`."""
    following: defaultdict[str, dict[int, Message]] = defaultdict(dict)
    for message in messages:
        if message.kind is Kind.STATE:
            following[message.port][message.exchange] = message
    chunks: Chunks = {}
    for label, after in following.items():
        ordered = chunks[label] = []
        while chunk := after.pop(ordered[-1].sequence if ordered else 0, None):
            ordered.append(chunk)
        if after or any(chunk.data is None for chunk in ordered):
            raise Damaged("Its saved state is damaged on the server's disk.")
    saved = {label: b"".join(cast(bytes, chunk.data or b"") for chunk in each) for label, each in chunks.items()}
    return dict(pickle.loads(saved[_WHOLE])) if _WHOLE in saved else saved, chunks


def change_state(chunks: Chunks, old: Saved, new: Saved) -> StateChange:
    """Returns the change from the state `old`, which is stored as `chunks`, to `new`."""
    change = StateChange([], [chunk for label in chunks.keys() - new.keys() for chunk in chunks[label]], {})
    for label, data in new.items():
        stored = chunks.get(label, [])
        if stored and old[label] == data:
            change.chunks[label] = stored
        else:
            _rewrite(change, label, stored, old.get(label, b""), data)
    return change


def _rewrite(change: StateChange, label: str, stored: list[Message], old: bytes, new: bytes) -> None:
    """Keeps the chunks whose bytes are still there, and replaces each run of others."""
    result = change.chunks[label] = []
    name = max((chunk.sequence for chunk in stored), default=0)

    def replace(dropped: list[Message], start: int, end: int) -> None:
        nonlocal name
        parts = min(max(-((start - end) // _CHUNK_BYTES), 1), _MOST_PARTS)
        for part in range(parts):
            data = new[start + (end - start) * part // parts : start + (end - start) * (part + 1) // parts]
            name += 1
            result.append(Message(Kind.STATE, label, data, len(data), result[-1].sequence if result else 0, name))
        if dropped:  # the chunk that follows names the last of those, and need not be written again
            result[-1].sequence = dropped[-1].sequence
        change.added.extend(result[-parts:])
        change.removed.extend(dropped)

    index = position = 0
    for kept, start in _matches(stored, old, new):
        if (kept == index) != (start == position):
            continue  # bytes were only put in or only taken out, so this chunk must be replaced with them
        if kept > index:
            replace(stored[index:kept], position, start)
        result.append(stored[kept])
        index, position = kept + 1, start + stored[kept].size
    if position < len(new) or not result:
        replace(stored[index:], position, len(new))
    else:
        change.removed.extend(stored[index:])


def _matches(stored: list[Message], old: bytes, new: bytes) -> Iterator[tuple[int, int]]:
    """Yields the index of each stored chunk that is in the new bytes too, in order, and where it begins there."""
    view, offset, position, budget = memoryview(old), 0, 0, _SEARCHES * len(new)
    for index, chunk in enumerate(stored if len(old) > _CHUNK_BYTES else ()):
        data = view[offset : offset + chunk.size]
        offset += chunk.size
        start = position if new.startswith(data, position) else -1
        if start < 0 < budget:
            # It cannot have moved further than what has been passed over, and what has been added.
            end = min(offset + max(len(new) - len(old), 0) + chunk.size + _CHUNK_BYTES, len(new))
            start = new.find(data, position, end)
            budget -= end - position if start < 0 else 0
        if start >= 0:
            yield index, start
            position = start + chunk.size
