"""Queues work so that its owners take turns."""

from collections import OrderedDict
from typing import Generic, TypeVar

T = TypeVar("T")


class FairQueue(Generic[T]):
    """Keeps each owner's items in order, and gives out one item of each owner in turn."""

    def __init__(self) -> None:
        self.by_owner: dict[str, OrderedDict[T, None]] = {}
        """Has only the owners that have items, with the one that has waited longest first."""
        self._last: str | None = None

    def __len__(self) -> int:
        return sum(map(len, self.by_owner.values()))

    def add(self, owner: str, item: T, first: bool = False) -> None:
        items = self.by_owner.get(owner) or self.by_owner.setdefault(owner, OrderedDict())
        items[item] = None
        if first:
            items.move_to_end(item, last=False)

    def discard(self, owner: str, item: T) -> None:
        if (items := self.by_owner.get(owner)) is not None:
            items.pop(item, None)
            if not items:
                del self.by_owner[owner]

    def send_to_back(self, owner: str | None) -> None:
        if owner in self.by_owner:
            self.by_owner[owner] = self.by_owner.pop(owner)

    def pop(self) -> T:
        self.send_to_back(self._last)  # only now, so that it is behind those who have come since
        self._last = owner = next(iter(self.by_owner))
        self.discard(owner, item := next(iter(self.by_owner[owner])))
        return item
