"""Describes changes to the key-value store, so that they can commit together with other work."""

from typing import Any, NamedTuple


class Put(NamedTuple):
    """Sets a key to a JSON value, or deletes it if the value is None. `expires` is a Unix time."""

    namespace: str
    key: str
    value: Any
    expires: float | None = None


class Increment(NamedTuple):
    """Adds 1 to a key's number, which starts at 0."""

    namespace: str
    key: str


EntryChange = Put | Increment
