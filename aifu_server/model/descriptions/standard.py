"""Reads the standard's metadata key by key, without detecting a version, because real files mix the versions."""

from collections.abc import Iterable
from typing import Any, get_args

from aifu_server.model.descriptions.description import (
    OWN_IMPLEMENTER,
    UNRESOLVED,
    Channel,
    Description,
    End,
    Part,
    Value,
)
from aifu_server.model.descriptions.faults import Faults
from aifu_server.model.descriptions.fields import Fields, is_placeholder, type_words, usable
from aifu_server.model.descriptions.limits import (
    MAX_CHANNELS,
    MAX_CONVERSIONS,
    MAX_MODULES,
    MAX_TYPES,
    at_most,
    bounded_name,
)
from aifu_server.model.descriptions.ports import ONLY_CONTINUOUS, Side, Types, read_sides
from aifu_server.model.graph import BOUNDARY, OnDegraded
from aifu_server.model.names import aim_type, quote

_LISTS = ("ExternalPorts", "Ports", "Types", "InternalTypes", "SubAIMs", "Topology")
_KEYS = (
    *_LISTS,
    *("Identifier", "Header", "Description", "APIProfile", "Execution", "OnDegraded", "Implementations", "title"),
    *("ResourcePolicies", "Documentation", "DataXMData", "DescrMetadata"),
)
_KNOWN = {key.lower() for key in _KEYS}


def read_standard(document: dict[str, Any], faults: Faults, warnings: Faults) -> Description:
    root = Fields(document)
    _check_keys(document, root, warnings)
    parts = _Parts(root, faults, warnings)
    types = Types(root, warnings)
    inputs, outputs = read_sides(root, types, faults, warnings)
    entries = _channel_entries(root, faults, warnings)

    def unresolved(pairs: Iterable[tuple[Fields, Fields]]) -> int:
        ends = (each for source, target in pairs for each in ((source, inputs), (target, outputs)))
        return sum(_at_boundary(end) and side.resolve(end) is None for end, side in ends)

    if unresolved((b, a) for _, a, b in entries) < unresolved((a, b) for _, a, b in entries):
        warnings.add("reversed", "Every channel is written backwards, and is read the other way round.", "Topology")
        entries = [(entry, b, a) for entry, a, b in entries]
    labels = {port.name: port.type for port in (*outputs.ports, *inputs.ports)}
    groups = _Groups(inputs, outputs)
    for entry in root.children("InternalTypes", MAX_TYPES, "types"):
        groups.add(entry)
        if entry.name("Name") and (words := entry.types("DataType")):
            labels[entry.name("Name")] = types.parse(words, entry.place)
    channels = tuple(
        Channel(
            _end(source, inputs, parts, types, faults),
            _end(target, outputs, parts, types, faults),
            entry.place,
            delayed=entry.flag("IsDelayed"),
            via=tuple(
                types.parse(words, entry.place)
                for each in entry.items("Via", MAX_CONVERSIONS, "types on one channel")
                if (words := type_words(each, entry.place))
            ),
            group=groups.of(source, target),
        )
        for entry, source, target in entries
    )
    if not (name := _identity(root)):
        faults.add("no-name", "The description has no name. Give it one as Identifier.AIMName.", "Identifier")
    if parts.listed and not channels:
        faults.add("no-channels", "There are modules but no channels. List them under Topology.", "SubAIMs")
    for port in (each for each in (*inputs.ports, *outputs.ports) if each.name.isdigit()):
        warnings.add("constant", f"The name of the port {quote(port.name)} is a number.", "ExternalPorts")
    continuous = root.choice("Execution", ("Exchange", "Continuous"), warnings) == "Continuous"
    if (on_degraded := root.choice("OnDegraded", get_args(OnDegraded), warnings)) and not continuous:
        warnings.add("ignored-key", ONLY_CONTINUOUS, "OnDegraded")
    return Description(
        name=name,
        summary=usable(root.get("Description")),
        identities=_identities(root),
        inputs=tuple(inputs.ports),
        outputs=tuple(outputs.ports),
        parts=tuple(parts.listed),
        channels=channels,
        values=tuple(parts.values),
        labels=labels,
        continuous=continuous,
        on_degraded=on_degraded,
        link_faults=parts.link_faults.all(),
    )


def _check_keys(document: dict[str, Any], root: Fields, warnings: Faults) -> None:
    for key in document:
        if key.lower() not in _KNOWN and not key.startswith("$"):
            warnings.add("unknown-key", f"The key {quote(key)} is ignored. {warnings.nearest(key, _KEYS)}")
    if root.states("ResourcePolicies"):
        warnings.add("ignored-key", "This is ignored: the server's settings decide on resources.", "ResourcePolicies")
    for key in _LISTS:
        if not isinstance(root.get(key), list | None):
            warnings.add("not-a-list", "This is not a list, so it is read as an empty one.", key)


def _identity(entry: Fields) -> str:
    identifier = entry.child("Identifier")
    return (
        identifier.name("AIMName")
        or identifier.child("AIM").name("const")
        or identifier.name("AIM")
        or identifier.child("Specification").name("AIM")
        or entry.name("Header")
    )


def _identities(entry: Fields, *others: str) -> tuple[str, ...]:
    names = []
    for name in filter(None, (_identity(entry), entry.name("Header"), *others)):
        names += [name, aim_type(name)]
    return tuple(dict.fromkeys(names))


def _aim_number(entry: Fields) -> int:
    return entry.number("AIMNumber") or entry.child("Identifier").number("AIMNumber") or 1


class _Parts:
    """Collects the sub-AIMs, and finds the one that a channel's end refers to."""

    def __init__(self, root: Fields, faults: Faults, warnings: Faults) -> None:
        self.listed: list[Part] = []
        self.values: list[Value] = []
        self.link_faults = Faults(faults.line_of)
        self._faults = faults
        self._by_name: dict[str, dict[int, int]] = {}
        by_identity: dict[str, dict[int, int]] = {}
        for entry in root.children("SubAIMs", MAX_MODULES, "modules"):
            name, number = entry.name("Name") or _identity(entry), _aim_number(entry)
            if not name:
                warnings.add("placeholder", "This module has no usable name, and is skipped.", entry.place)
                continue
            if self._by_name.setdefault(name, {}).setdefault(number, len(self.listed)) != len(self.listed):
                message = f"The module {quote(name)} is listed twice. Give each use a Name or an AIMNumber of its own."
                faults.add("duplicate-module", message, entry.place)
            for other in filter(None, (_identity(entry), entry.name("Header"))):
                by_identity.setdefault(other, {}).setdefault(number, len(self.listed))
            # In an export the Name is only a label, and must not be taken for some other module.
            exported = entry.child("Identifier").get("ImplementerID") == OWN_IMPLEMENTER and bool(_identity(entry))
            identities = _identities(entry) if exported else _identities(entry, name)
            for port, value in fixed.items() if isinstance(fixed := entry.get("Values"), dict) else ():
                place = entry.place_of("Values")
                self.values.append(Value(End(len(self.listed), place, bounded_name(port, place)), value))
                at_most(MAX_CHANNELS, len(self.values), "values", place)
            self.listed.append(Part(name, identities, entry.place, number, prefers_module=exported))
        for name, numbered in by_identity.items():
            self._by_name[name] = numbered | self._by_name.get(name, {})

    def resolve(self, end: Fields) -> int:
        name, number = end.name("AIMName") or str(end.get("AIMName")), _aim_number(end)
        numbered = self._by_name.get(name)
        if numbered is None:
            message = f"No sub-AIM is called {quote(name)}. {self._faults.nearest(name, self._by_name)}"
            self._faults.add("unknown-module", message, end.place)
        elif len(numbered) == 1 or number in numbered:
            return numbered.get(number, next(iter(numbered.values())))
        else:
            message = f"Several sub-AIMs are called {quote(name)}, but none has the AIMNumber {number}."
            self.link_faults.add("unknown-number", message, end.place)
        return UNRESOLVED


class _Groups:
    """Finds the group of inputs that a channel feeds, by the channel's label or its entry in `InternalTypes`."""

    def __init__(self, inputs: Side, outputs: Side) -> None:
        self._by_label = {port.name: port.feeds_group for port in (*outputs.ports, *inputs.ports)}
        self._by_type: dict[str, set[int | None]] = {}

    def add(self, entry: Fields) -> None:
        if entry.name("Name"):
            self._by_label[entry.name("Name")] = entry.number("Output")
        for word in entry.types("DataType"):
            self._by_type.setdefault(word, set()).add(entry.number("Output"))

    def of(self, source: Fields, target: Fields) -> int | None:
        labels = [label for end in (target, source) if (label := end.name("PortName")) in self._by_label]
        if labels or _at_boundary(source):
            return next(filter(None, map(self._by_label.get, labels)), None)
        found = [self._by_type[word] for word in source.types("DataType") if word in self._by_type]
        return next(iter(found[0])) if found and len(found[0]) == 1 else None


def _channel_entries(root: Fields, faults: Faults, warnings: Faults) -> list[tuple[Fields, Fields, Fields]]:
    entries = []
    for entry in root.children("Topology", MAX_CHANNELS, "channels"):
        source = entry.child("Output" if isinstance(entry.get("Output"), dict) else "OutputInput")
        target = entry.child("Input" if isinstance(entry.get("Input"), dict) else "InputOutput")
        if not source.exists or not target.exists:
            faults.add("bad-channel", "A channel needs both its ends: an Output and an Input.", entry.place)
        elif any(is_placeholder(end.get(key)) for end in (source, target) for key in ("AIMName", "PortName")):
            warnings.add("placeholder", "This channel is a placeholder, and is skipped.", entry.place)
        else:
            entries.append((entry, source, target))
    return entries


def _at_boundary(end: Fields) -> bool:
    return end.get("AIMName") in (None, "")


def _end(end: Fields, side: Side, parts: _Parts, types: Types, faults: Faults) -> End:
    part = BOUNDARY if _at_boundary(end) else parts.resolve(end)
    name, words, number = end.name("PortName"), end.types("DataType"), end.number("PortNumber") or 1
    if not name and not words:
        faults.add("bad-channel", "This end needs a PortName or a DataType.", end.place)
        return End(UNRESOLVED, end.place)
    if part != BOUNDARY:
        return End(part, end.place, name, types.parse(words, end.place) if words else None, number)
    if resolved := side.resolve(end):
        return End(BOUNDARY, end.place, resolved)
    wanted = quote(name) if name else f"of type {quote(words[0])} and number {number}"
    message = f"The workflow has no {side.word} {wanted}. {faults.nearest(name, side.places)}"
    faults.add("unknown-boundary-port", message, end.place)
    return End(UNRESOLVED, end.place)
