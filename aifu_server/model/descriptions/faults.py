"""Collects what is wrong with a description, and where in the file."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from aifu_server.model.names import suggest

LineFinder = Callable[[str], int | None]

_KEPT_PER_CODE = 50
_COMPARISONS = 2_000_000


@dataclass(frozen=True, slots=True)
class Fault:
    """Describes one error or warning in a description."""

    code: str
    message: str
    place: str = ""
    """Is a path such as `Topology[3].Input`, counting from 0."""
    line: int | None = None

    def __str__(self) -> str:
        where = ", ".join(filter(None, [self.place, f"line {self.line}" if self.line else ""]))
        return f"{where}: {self.message}" if where else self.message


class Faults:
    """Collects faults at a bounded cost. It lists the first few of each code, and only counts the others."""

    def __init__(self, line_of: LineFinder) -> None:
        self.line_of = line_of
        self._kept: list[Fault] = []
        self._counts: Counter[str] = Counter()
        self._comparisons = _COMPARISONS

    def __bool__(self) -> bool:
        return bool(self._kept)

    def add(self, code: str, message: str, place: str = "") -> None:
        self._counts[code] += 1
        if self._counts[code] <= _KEPT_PER_CODE:
            self._kept.append(Fault(code, message.rstrip(), place, self.line_of(place) if place else None))

    @property
    def may_suggest(self) -> bool:
        return self._comparisons > 0

    def nearest(self, name: str, known: Iterable[str]) -> str:
        """Returns a "Did you mean" sentence, or "" once the budget for comparing names is used up."""
        if not self.may_suggest:
            return ""
        names = list(known)
        self._comparisons -= max(len(name), 8) * sum(map(len, names)) + _COMPARISONS // (2 * _KEPT_PER_CODE)
        return suggest(name, names) if self.may_suggest else ""

    def all(self) -> tuple[Fault, ...]:
        left_out = [
            Fault(code, f"And {count - _KEPT_PER_CODE:,} more of the kind {code}.")
            for code, count in self._counts.items()
            if count > _KEPT_PER_CODE
        ]
        return (*self._kept, *left_out)
