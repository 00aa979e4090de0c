"""The raw figures of a run, and what they come to."""

import json
import operator
import statistics
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

from . import Figures
from .plan import ROWS, Figure, Row


@dataclass
class Results:
    machine: str
    groups: list[str]
    seconds: float
    rounds: list[dict[str, dict[str, Figures]]] = field(default_factory=list)
    """By subject, then by trial."""

    @classmethod
    def read(cls, file: Path) -> Self:
        return cls(**json.loads(file.read_text()))

    def write(self, file: Path) -> None:
        file.write_text(json.dumps(asdict(self), indent=1) + "\n")

    @property
    def rows(self) -> list[Row]:
        return [row for group in self.groups for row in ROWS[group]]

    def has(self, figure: Figure) -> bool:
        return figure.name in self.rounds[0].get(figure.subject, {}).get(figure.trial, {})

    def values(self, figure: Figure) -> list[float]:
        return [each[figure.subject][figure.trial][figure.name] for each in self.rounds]

    def median(self, figure: Figure) -> float:
        return statistics.median(self.values(figure))

    def outcome(self, row: Row) -> float:
        return self.median(row.ours) / (self.median(row.other) if row.other else 1)

    def by_round(self, row: Row) -> list[float]:
        ours = self.values(row.ours)
        return list(map(operator.truediv, ours, self.values(row.other))) if row.other else ours

    def errors(self, row: Row) -> int:
        counts = {figure._replace(name="errors") for figure in row.figures}
        return int(sum(sum(self.values(each)) for each in counts if self.has(each)))

    def met(self, row: Row) -> bool | None:
        """None without a target."""
        if row.least is not None:
            return self.outcome(row) >= row.least and not self.errors(row)
        return None if row.most is None else self.outcome(row) <= row.most and not self.errors(row)
