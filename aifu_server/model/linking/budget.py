"""Limits the total work of linking, which nesting could otherwise blow up even for small files."""

from aifu_server.model.datatypes import DataType, Mismatch, conversion
from aifu_server.model.datatypes.walk import Step
from aifu_server.model.descriptions.limits import Fatal

_STEPS = 500_000
_CHARACTERS_PER_STEP = 16


class Budget:
    """Counts the steps of one link, and raises `Fatal` when they are used up."""

    def __init__(self) -> None:
        self._left = _STEPS
        self._conversions: dict[tuple[DataType, DataType, bool], Step | Mismatch | None] = {}

    def spend(self, steps: int) -> None:
        self._left -= steps
        if self._left < 0:
            raise Fatal("too-large", "With its nested workflows expanded, the workflow is too large. Split it up.")

    def spend_on_text(self, characters: int) -> None:
        self.spend(characters // _CHARACTERS_PER_STEP)

    def conversion(self, source: DataType, target: DataType, declared: bool) -> Step | Mismatch | None:
        """Returns the converter between two types, or their mismatch. Each pair is compared and charged only once."""
        key = (source, target, declared)
        if key not in self._conversions:
            self.spend_on_text(0 if source == target else len(source.text) + len(target.text))
            try:
                self._conversions[key] = conversion(source, target, declared=declared)
            except Mismatch as mismatch:
                self._conversions[key] = mismatch
        return self._conversions[key]
