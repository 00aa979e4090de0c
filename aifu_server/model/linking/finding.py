"""Finds a port by its name, or by its type and number."""

from collections.abc import Sequence

from aifu_server.model.datatypes import DataType, parse_type, same_kind
from aifu_server.model.graph import Port
from aifu_server.model.names import fold


def find_port(ports: Sequence[Port], word: str) -> int | None:
    return PortNames(ports).find(word)


def find_typed_port(ports: Sequence[Port], type_word: str, number: int) -> int | None:
    return next((index for index in of_kind(ports, parse_type(type_word)) if ports[index].number == number), None)


def of_kind(ports: Sequence[Port], wanted: DataType) -> list[int]:
    """Returns the indexes of the ports that accept a type: exact matches first, then its basic or full version."""
    matching = [index for index, port in enumerate(ports) if same_kind(port.type, wanted)]
    return sorted(matching, key=lambda index: set(wanted.names).isdisjoint(ports[index].type.names))


class PortNames:
    """Finds ports by name. An exact name wins over one that differs in case, `_` or `-`."""

    def __init__(self, ports: Sequence[Port]) -> None:
        self._exact = {port.name: index for index, port in reversed(list(enumerate(ports)))}
        self._folded: dict[str, int] | None = None

    def find(self, word: str) -> int | None:
        if word in self._exact:
            return self._exact[word]
        if self._folded is None:
            self._folded = {fold(name): index for name, index in self._exact.items()}
        return self._folded.get(fold(word))
