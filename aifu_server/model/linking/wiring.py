"""Finds the port that each end of one description's channels means, and checks that the two ends fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from aifu_server.model.datatypes import DataType, Mismatch
from aifu_server.model.descriptions.description import UNRESOLVED, Channel, End, Value
from aifu_server.model.descriptions.short import UNTYPED
from aifu_server.model.graph import BOUNDARY, Port
from aifu_server.model.linking.annotations import passes_as_it_is
from aifu_server.model.linking.budget import Budget
from aifu_server.model.linking.finding import PortNames, of_kind
from aifu_server.model.linking.resolve import Resolved
from aifu_server.model.linking.subgraphs import Subgraph
from aifu_server.model.linking.values import Fixed
from aifu_server.model.names import quote


class PortRef(NamedTuple):
    """Identifies a port by the index of its part, or `BOUNDARY`, and its own index."""

    part: int
    port: int


@dataclass(frozen=True, slots=True)
class Wire:
    """Holds a channel whose two ports have been found."""

    source: PortRef
    target: PortRef
    source_port: Port
    target_port: Port
    channel: Channel


@dataclass(frozen=True, slots=True)
class _Side:
    """Holds the ports that one end of a channel may refer to."""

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
    """Turns the channels of one description into wires, and reports those that cannot be connected."""

    def __init__(self, resolved: Resolved, subgraphs: Sequence[Subgraph | None], budget: Budget) -> None:
        self._resolved, self._subgraphs, self._budget = resolved, subgraphs, budget
        self._description = resolved.description
        self._inputs, self._outputs = PortNames(resolved.description.inputs), PortNames(resolved.description.outputs)
        self._fed: dict[int, set[int]] = {}
        self._uncertain: set[int] = set()
        """Lists the parts with a channel into an unknown port. Their unfed inputs are not reported as well."""
        self.values: dict[PortRef, Fixed] = {}
        """Holds the fixed values, once `wires` has run."""
        self._claimed: dict[tuple[str, int], str] = {}

    def wires(self) -> list[Wire]:
        self._budget.spend(len(self._resolved.channels))
        wires = [wire for channel in self._resolved.channels for wire in self._wires_of(channel)]
        for value in self._description.values:
            self._fix(value)
        for index, (part, subgraph) in enumerate(zip(self._resolved.parts, self._subgraphs, strict=True)):
            if subgraph and index not in self._uncertain:
                for port in subgraph.unfed_inputs(self._fed.get(index, set())):
                    name = quote(f"{part.label}.{subgraph.graph.inputs[port].name}")
                    message = f"Nothing feeds the required input {name}. Add a channel into it."
                    self._resolved.faults.add("unfed-input", message, part.place)
        return wires

    def _fix(self, value: Value) -> None:
        end, faults = value.target, self._resolved.faults
        if (side := self._side(end, "input")) is None:
            return
        label, found = self._resolved.parts[end.part].label, side.names.find(end.port)
        name = f"{label}.{end.port}"
        if found is None:
            hint = faults.nearest(end.port, (port.name for port in side.ports))
            faults.add("missing-port", f"{quote(name)} has a value, but is no input. {hint}", end.place)
            self._uncertain.add(end.part)
        elif PortRef(end.part, found) in self.values:
            faults.add("bad-value", f"{quote(name)} has two values. Remove one.", end.place)
        else:
            self.values[PortRef(end.part, found)] = Fixed(name, end.place, side.ports[found], value.json)
            self._fed.setdefault(end.part, set()).add(found)

    def _wires_of(self, channel: Channel) -> list[Wire]:
        """Returns the channel's wire, or one for each port of the group that it feeds."""
        origin, goal = self._side(channel.source, "output"), self._side(channel.target, "input")
        source, target = self._by_label(origin), self._by_label(goal)
        if origin and source is None:
            source = self._by_other_end(origin, goal, target)
        targets = self._group(channel, origin.ports[source], goal) if origin and goal and source is not None else []
        if goal and target is None and not targets:
            target = self._by_other_end(goal, origin, source)
        # An end that singles out a port beyond the group means that port.
        if goal and target is not None and target not in targets and (not targets or self._singles_out(goal)):
            targets = [target]
        if not targets:
            self._uncertain.add(channel.target.part)
        self._fed.setdefault(channel.target.part, set()).update(targets)
        if not origin or not goal or source is None:
            return []
        start, part = PortRef(channel.source.part, source), channel.target.part
        wires = (Wire(start, PortRef(part, each), origin.ports[source], goal.ports[each], channel) for each in targets)
        return [wire for wire in wires if self._fits(wire) and self._is_distinct(wire)]

    def _group(self, channel: Channel, source: Port, goal: _Side) -> list[int]:
        number = channel.group or source.feeds_group
        if number is None or channel.target.part == BOUNDARY:
            return []
        self._budget.spend(sum(len(port.type.names) for port in goal.ports))
        wanted = self._own_type(goal.end) or source.type
        return [index for index in of_kind(goal.ports, wanted) if goal.ports[index].group == number]

    def _singles_out(self, side: _Side) -> bool:
        name = side.end.port
        return side.end.number > 1 or (name not in self._description.labels and side.names.find(name) is not None)

    def _side(self, end: End, word: str) -> _Side | None:
        if end.part == BOUNDARY:
            if word == "output":
                return _Side(end, "input", self._description.inputs, self._inputs)
            return _Side(end, "output", self._description.outputs, self._outputs)
        subgraph = None if end.part == UNRESOLVED else self._subgraphs[end.part]
        if subgraph is None:
            return None
        if word == "output":
            return _Side(end, word, subgraph.graph.outputs, subgraph.output_names)
        return _Side(end, word, subgraph.graph.inputs, subgraph.input_names)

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
        """Finds a port by the type of the channel's other end. It is tried last, so it reports the failure too."""
        end, wanted = side.end, self._own_type(side.end)
        if wanted is None and not self._description.short:
            if other is None:
                return None  # The other end's fault is the one to report.
            if other_port is not None:
                wanted = other.ports[other_port].type
                if (found := self._by_type(side, wanted)) is not None:
                    return found
        ways = [quote(end.port)] if end.port else []
        if wanted:
            ways.append(f"of type {quote(wanted.text)} and number {end.number}")
        hint = self._resolved.faults.nearest(end.port, (port.name for port in side.ports))
        message = f"{quote(self._resolved.parts[end.part].label)} has no {side.word} {' and none '.join(ways)}. {hint}"
        self._resolved.faults.add("missing-port", message, end.place)
        return None

    def _by_type(self, side: _Side, wanted: DataType) -> int | None:
        self._budget.spend(sum(len(port.type.names) + len(wanted.names) for port in side.ports) // 2)
        found = of_kind(side.ports, wanted)
        if len(found) > 1:
            return next((index for index in found if side.ports[index].number == side.end.number), None)
        if not found:
            # The module's annotation may differ from the declared type, such as `str` for text sent as uint8[].
            for index, port in enumerate(side.ports):
                pair = (wanted, port.type) if side.word == "input" else (port.type, wanted)
                if not isinstance(self._budget.conversion(*pair, declared=True), Mismatch):
                    found.append(index)
        return found[0] if len(found) == 1 else None

    def _fits(self, wire: Wire) -> bool:
        source, target = wire.source_port.type, wire.target_port.type
        if source is UNTYPED or target is UNTYPED or wire.channel.via:
            return True  # `with_converters` checks these, once all the types are known.
        if passes_as_it_is(wire.source_port, wire.target_port):
            return True
        declared = self._declares(wire.source.part) or self._declares(wire.target.part)
        if not isinstance(self._budget.conversion(source, target, declared), Mismatch):
            return True
        names = self._name(wire.source.part, wire.source_port), self._name(wire.target.part, wire.target_port)
        self._resolved.faults.add(
            "type-mismatch", mismatch_message(names[0], source, names[1], target), wire.channel.place
        )
        return False

    def _is_distinct(self, wire: Wire) -> bool:
        """Reports a fault and returns False if two declared ports refer to the same port of the module."""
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
        self._resolved.faults.add("missing-port", message, wire.channel.place)
        return False

    def _declares(self, part: int) -> bool:
        if part == BOUNDARY:
            return not self._description.short
        subgraph = self._subgraphs[part]
        return subgraph is not None and subgraph.declared

    def _name(self, part: int, port: Port) -> str:
        return port.name if part == BOUNDARY else f"{self._resolved.parts[part].label}.{port.name}"
