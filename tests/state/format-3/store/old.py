from dataclasses import dataclass, field

import numpy

from aifu_server import aim


@aim
@dataclass
class Diary:
    entries: list[str] = field(default_factory=list)

    def __call__(self, text: str) -> str:
        self.entries.append(text)
        return " ".join(entry.strip() for entry in self.entries)


@aim
def pair(left: str, right: str) -> str:
    return left + right


@aim
def double(values: numpy.ndarray) -> numpy.ndarray:
    return values * 2
