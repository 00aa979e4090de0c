"""Finds the port that each end of one description's channels means, and checks that the two ends fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from aifu_server.model.datatypes import DataType, Mismatch
from aifu_server.model.descriptions.description import UNRESOLVED, Channel, End
from aifu_server.model.descriptions.short import UNTYPED
from aifu_server.model.graph import BOUNDARY, Port
from aifu_server.model.linking.effort import Effort
from aifu_server.model.linking.finding import PortNames, of_kind
from aifu_server.model.linking.pieces import Piece
from aifu_server.model.linking.survey import Plan
from aifu_server.model.names import quote


class Socket(NamedTuple):
    part: int
    port: int


@dataclass(frozen=True, slots=True)
class Wire:
    source: Socket
    target: Socket
    source_port: Port
    target_port: Port
    channel: Channel


@dataclass(frozen=True, slots=True)
class _Side:
    """The ports that one end may mean."""

    end: End
    word: str
    ports: Sequence[Port]
    names: PortNames


def mismatch_message(source: str, source_type: DataType, target: str, target_type: DataType) -> str:
    return (
        f"{quote(source)} gives {quote(source_type.text)}, but {quote(target)} takes {quote(target_type.text)}. "
        "Connect ports of one type, or put a module between them that converts."
    )


class Wiring:
    def __init__(self, plan: Plan, pieces: Sequence[Piece | None], effort: Effort) -> None:
        self._plan, self._pieces, self._effort = plan, pieces, effort
        self._description = plan.description
        self._inputs, self._outputs = PortNames(plan.description.inputs), PortNames(plan.description.outputs)
        self._fed: dict[int, set[int]] = {}
        self._in_doubt: set[int] = set()
        """Parts with a channel into an unknown port, which may have been meant for an input that now looks unfed."""
        self._claimed: dict[tuple[str, int], str] = {}

    def wires(self) -> list[Wire]:
        self._effort.spend(len(self._plan.channels))
        wires = [wire for channel in self._plan.channels if (wire := self._wire(channel))]
        for index, (part, piece) in enumerate(zip(self._plan.parts, self._pieces, strict=True)):
            if piece and index not in self._in_doubt:
                for port in piece.starved(self._fed.get(index, set())):
                    name = quote(f"{part.label}.{piece.graph.inputs[port].name}")
                    message = f"Nothing feeds the required input {name}. Add a channel into it."
                    self._plan.faults.add("unfed-input", message, part.place)
        return wires

    def _wire(self, channel: Channel) -> Wire | None:
        origin, goal = self._side(channel.source, "output"), self._side(channel.target, "input")
        source, target = self._by_label(origin), self._by_label(goal)
        if origin and source is None:
            source = self._by_other_end(origin, goal, target)
        if goal and target is None:
            target = self._by_other_end(goal, origin, source)
        if target is None:
            self._in_doubt.add(channel.target.part)
        else:
            self._fed.setdefault(channel.target.part, set()).add(target)
        if not origin or not goal or source is None or target is None:
            return None
        wire = Wire(
            Socket(channel.source.part, source),
            Socket(channel.target.part, target),
            origin.ports[source],
            goal.ports[target],
            channel,
        )
        return wire if self._fits(wire) and self._is_own(wire) else None

    def _side(self, end: End, word: str) -> _Side | None:
        if end.part == BOUNDARY:
            if word == "output":
                return _Side(end, "input", self._description.inputs, self._inputs)
            return _Side(end, "output", self._description.outputs, self._outputs)
        piece = None if end.part == UNRESOLVED else self._pieces[end.part]
        if piece is None:
            return None
        if word == "output":
            return _Side(end, word, piece.graph.outputs, piece.output_names)
        return _Side(end, word, piece.graph.inputs, piece.input_names)

    def _own_type(self, end: End) -> DataType | None:
        return end.type or self._description.labels.get(end.port)

    def _by_label(self, side: _Side | None) -> int | None:
        if side is None:
            return None
        found = side.names.find(side.end.port) if side.end.port else None
        if found is None and (wanted := self._own_type(side.end)):
            return self._by_type(side, wanted)
        return found

    def _by_other_end(self, side: _Side, other: _Side | None, other_port: int | None) -> int | None:
        """The last resort, so it also reports the failure."""
        end, wanted = side.end, self._own_type(side.end)
        if wanted is None and not self._description.short:
            if other is None:
                return None  # The other end's fault is the one to mend first.
            if other_port is not None:
                wanted = other.ports[other_port].type
                if (found := self._by_type(side, wanted)) is not None:
                    return found
        ways = [quote(end.port)] if end.port else []
        if wanted:
            ways.append(f"of type {quote(wanted.text)} and number {end.number}")
        hint = self._plan.faults.nearest(end.port, (port.name for port in side.ports))
        message = f"{quote(self._plan.parts[end.part].label)} has no {side.word} {' and none '.join(ways)}. {hint}"
        self._plan.faults.add("missing-port", message, end.place)
        return None

    def _by_type(self, side: _Side, wanted: DataType) -> int | None:
        self._effort.spend(sum(len(port.type.names) + len(wanted.names) for port in side.ports) // 2)
        found = of_kind(side.ports, wanted)
        if len(found) > 1:
            return next((index for index in found if side.ports[index].number == side.end.number), None)
        if not found:
            # The module's annotation may differ from the declared type, such as `str` for text sent as uint8[].
            for index, port in enumerate(side.ports):
                pair = (wanted, port.type) if side.word == "input" else (port.type, wanted)
                if not isinstance(self._effort.conversion(*pair, declared=True), Mismatch):
                    found.append(index)
        return found[0] if len(found) == 1 else None

    def _fits(self, wire: Wire) -> bool:
        source, target = wire.source_port.type, wire.target_port.type
        if source is UNTYPED or target is UNTYPED or wire.channel.via:
            return True  # Checked once the whole way of the value is known.
        declared = self._declares(wire.source.part) or self._declares(wire.target.part)
        if not isinstance(self._effort.conversion(source, target, declared), Mismatch):
            return True
        names = self._name(wire.source.part, wire.source_port), self._name(wire.target.part, wire.target_port)
        self._plan.faults.add("type-mismatch", mismatch_message(names[0], source, names[1], target), wire.channel.place)
        return False

    def _is_own(self, wire: Wire) -> bool:
        """Where a description declares a module's ports, no two of them may fall on one."""
        if not self._description.declares_module:
            return True
        inward = wire.source.part == BOUNDARY
        key = ("input", wire.target.port) if inward else ("output", wire.source.port)
        name = wire.channel.source.port
        if self._claimed.setdefault(key, name) == name:
            return True
        message = (
            f"{quote(self._claimed[key])} and {quote(name)} both mean one {key[0]} of the module. "
            "Declare only the ports that it has."
        )
        self._plan.faults.add("missing-port", message, wire.channel.place)
        return False

    def _declares(self, part: int) -> bool:
        if part == BOUNDARY:
            return not self._description.short
        piece = self._pieces[part]
        return piece is not None and piece.declared

    def _name(self, part: int, port: Port) -> str:
        return port.name if part == BOUNDARY else f"{self._plan.parts[part].label}.{port.name}"
