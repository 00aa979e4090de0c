"""Saves a value for a later exchange, and loads it again."""

import hashlib
import pickle
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from aifu_server.engine.loading.native import Native, to_pickle
from aifu_server.model.bundles import from_queue, queued_input
from aifu_server.model.datatypes.walk import Fault
from aifu_server.model.errors import Malformed, ModuleFailed
from aifu_server.model.graph import Port


@dataclass(frozen=True)
class SavedValue:
    """Describes a value that is saved under `key` in the port's bytes, as a pickle under a longer key, or both."""

    key: str
    port: Port

    @property
    def subject(self) -> str:
        return f"The value that is kept for {self.key!r}"

    @cached_property
    def _pickle_key(self) -> str:
        """Changes with the port's schema, since a pickle would not gain a class's new fields."""
        outline = "" if self.port.type.is_object else repr((self.port.type.text, self.port.schema))
        return f"{self.key} as {hashlib.sha256(outline.encode()).hexdigest()[:8]}"

    def keys_in(self, saved: dict[str, bytes]) -> list[str]:
        return [key for key in saved if key == self.key or key.startswith(f"{self.key} as ")]

    def take(self, saved: dict[str, bytes]) -> Any:
        """Removes the value from the state and returns it, or None. Raises `Malformed` if it no longer fits."""
        found = {key: saved.pop(key) for key in self.keys_in(saved)}
        plain = from_queue(self.port, found[self.key]) if self.key in found else None
        if self.port.hint is not None and self._pickle_key in found:
            with suppress(Exception):  # its class may be gone
                return Native(pickle.loads(found[self._pickle_key]), 0, (found[self._pickle_key],), plain)
        if found and plain is None:
            raise Malformed("The saved value cannot be loaded.")
        return plain

    def save(self, saved: dict[str, bytes], value: Any) -> None:
        if type(value) is Native:
            with suppress(Fault):  # it has been pickled once already, unless there is a plain value too
                saved[self._pickle_key] = to_pickle(value)
            value = value.plain
        try:
            if value is not None:
                data = queued_input(self.port, value)
                saved[self.key] = data if isinstance(data, bytes) else data.whole()
        except Fault as fault:
            raise ModuleFailed(f"{self.subject} cannot be saved: {fault.reason}.") from None
        except Malformed as error:
            raise ModuleFailed(f"{self.subject} cannot be saved. {error.detail}") from None


@dataclass(frozen=True)
class Carry(SavedValue):
    """Describes a value that a cycle takes from the cell `source` to the cell `target` of the next exchange."""

    source: int
    target: int

    @property
    def subject(self) -> str:
        return f"The value that its cycle carries from {self.key!r}"
