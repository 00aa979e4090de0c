"""Checks the fixed values of a description, and carries them into the modules of nested workflows."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import orjson

from aifu_server.model.datatypes import DataType, Mismatch
from aifu_server.model.descriptions.short import UNTYPED
from aifu_server.model.errors import Malformed
from aifu_server.model.graph import Port
from aifu_server.model.linking.budget import Budget


@dataclass(frozen=True, slots=True)
class Fixed:
    """Holds a fixed value, and the port in whose JSON form it is."""

    name: str
    """Is `module.port`, as messages give it."""
    place: str
    port: Port
    json: Any

    def at(self, target: Port, via: tuple[DataType, ...], budget: Budget) -> Any:
        """Returns the value in the JSON form of the port that it reaches. Raises `Malformed` if it does not fit."""
        if target.stream:
            raise Malformed("The input is an iterator, which takes only channels.")
        if target.type.is_object:
            raise Malformed(f"The input is a {target.type}, which has no JSON form. Only a module can give one.")
        try:
            budget.spend_on_text(len(orjson.dumps(self.json)))
        except TypeError:
            raise Malformed("A number in it is too large.") from None
        first = target if self.port.type is UNTYPED else self.port
        types = [each for each in (first.type, *via, target.type) if each is not UNTYPED]
        plain = first.from_json(self.json)
        if len(set(types)) == 1:
            return self.json
        for before, after in pairwise(types):
            if isinstance(step := budget.conversion(before, after, declared=True), Mismatch):
                raise Malformed(f"It is of type {before}, but reaches a port of type {after}.")
            plain = step(plain) if step else plain
        return target.type.to_json(plain)
