"""The modules that were serving when state.sql was written. Neither file may change."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from aifu_server import Reject, aim


@dataclass
class Entry:
    text: str


@aim
@dataclass
class Diary:
    entries: list[Entry] = field(default_factory=list)

    def __call__(self, text: str) -> str:
        self.entries.append(Entry(text))
        return " ".join(entry.text for entry in self.entries)


@aim
def append(text: str, earlier: str | None = None) -> str:
    return (earlier or "") + text


@aim
def words(text: str) -> Iterator[str]:
    for word in text.split():
        if word == "snap":
            raise Reject("not that word")
        yield word


@aim
def measure(data: bytes, unit: str) -> str:
    return f"{len(data)} {unit}"
