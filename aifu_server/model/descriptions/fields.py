"""Reads the JSON objects of a standard description leniently."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

from aifu_server.model.descriptions.faults import Faults
from aifu_server.model.descriptions.limits import MAX_TYPE_LIST, MAX_TYPE_TEXT, at_most, bounded_name

Word = TypeVar("Word", bound=str)


def is_placeholder(value: object) -> bool:
    return isinstance(value, str) and value.strip().startswith("/*") and value.strip().endswith("*/")


def usable(value: object) -> str:
    return value if isinstance(value, str) and not is_placeholder(value) else ""


class Fields:
    """Wraps an object, and matches its keys in any letter case. A missing or mistyped value reads as empty."""

    def __init__(self, value: object, place: str = "") -> None:
        self.place = place
        self.exists = isinstance(value, dict)
        self._values = {key.lower(): each for key, each in value.items()} if isinstance(value, dict) else {}

    def __contains__(self, key: str) -> bool:
        return key.lower() in self._values

    def get(self, key: str) -> Any:
        return self._values.get(key.lower())

    def place_of(self, key: str) -> str:
        return f"{self.place}.{key}" if self.place else key

    def child(self, key: str) -> "Fields":
        return Fields(self.get(key), self.place_of(key))

    def items(self, key: str, limit: int, what: str) -> list[Any]:
        value = self.get(key)
        if not isinstance(value, list):
            return []
        at_most(limit, len(value), what, self.place_of(key))
        return value

    def children(self, key: str, limit: int, what: str) -> Iterator["Fields"]:
        for index, value in enumerate(self.items(key, limit, what)):
            yield Fields(value, f"{self.place_of(key)}[{index}]")

    def name(self, key: str) -> str:
        return bounded_name(usable(self.get(key)), self.place_of(key))

    def word(self, key: str) -> str:
        return usable(self.get(key)).strip().lower()

    def states(self, key: str) -> bool:
        """Returns whether the key has a value that is neither empty nor a placeholder."""
        return self.get(key) not in (None, "", [], {}) and not is_placeholder(self.get(key))

    def choice(self, key: str, words: Sequence[Word], warnings: Faults) -> Word | None:
        """Returns the one of the words that the key has. Any other value is a warning."""
        found = next((word for word in words if word.lower() == self.word(key)), None)
        if found is None and self.states(key):
            warnings.add("bad-value", f"This is ignored: it is none of {', '.join(words)}.", self.place_of(key))
        return found

    def flag(self, key: str) -> bool:
        return self.get(key) is True or self.word(key) == "true"

    def number(self, key: str) -> int | None:
        value = self.get(key)
        return value if type(value) is int and 1 <= value < 2**63 else None

    def types(self, key: str) -> tuple[str, ...]:
        return type_words(self.get(key), self.place_of(key))


def type_words(value: object, place: str) -> tuple[str, ...]:
    """Returns the texts of a type, or of a list of accepted types, without placeholders."""
    words = tuple(filter(None, map(usable, value if isinstance(value, list) else [value])))
    at_most(MAX_TYPE_LIST, len(words), "types in one list", place)
    at_most(MAX_TYPE_TEXT, sum(map(len, words)), "characters in a type", place)
    return words
