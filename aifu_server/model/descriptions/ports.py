"""Reads the types and the ports that a standard description declares."""

import json
import re
from collections import Counter
from typing import Any, get_args

from aifu_server.model.datatypes import DataType, TypeReader
from aifu_server.model.descriptions.faults import Faults
from aifu_server.model.descriptions.fields import Fields, is_placeholder
from aifu_server.model.descriptions.limits import MAX_ALL_TYPE_TEXT, MAX_PORTS, MAX_SCHEMA_TEXT, MAX_TYPES, at_most
from aifu_server.model.graph import Overflow, Port, QueueRules
from aifu_server.model.names import quote

# A media type is sent in a Content-Type header, so it must be valid there.
_MEDIA_TYPE = re.compile(r"[\w.+*-]+/[\w.+*-]+( *;[ -~]*)?", re.ASCII)
_QUEUE_KEYS = ("Depth", "Overflow", "MaxAge")
ONLY_CONTINUOUS = 'This applies only in continuous mode. Add "Execution": "Continuous", or start it in that mode.'


class Types:
    """Parses each type of one file once, through that file's aliases."""

    def __init__(self, root: Fields, warnings: Faults) -> None:
        self._warnings = warnings
        self._parsed: dict[tuple[str, ...], DataType] = {}
        aliases = {
            entry.name("Name"): words[0]
            for entry in root.children("Types", MAX_TYPES, "types")
            if entry.name("Name") and (words := entry.types("Type") or entry.types("DataType"))
        }
        self._reader = TypeReader(aliases)
        self._characters = 0
        self._count(sum(map(len, aliases.values())), "Types")

    def _count(self, characters: int, place: str) -> None:
        self._characters += characters
        at_most(MAX_ALL_TYPE_TEXT, self._characters, "characters of types once aliases are expanded", place)

    def parse(self, words: tuple[str, ...], place: str) -> DataType:
        if words not in self._parsed:
            parsed = self._parsed[words] = self._reader.read(words)
            self._count(max(len(parsed.text), sum(map(len, words))), place)
            if parsed.opaque:
                message = f"The type {quote(words[0])} is not understood, so its bytes pass through unchecked."
                self._warnings.add("opaque-type", message, place)
        return self._parsed[words]


class Side:
    """Collects a workflow's inputs or its outputs, and finds the one that a channel's end refers to."""

    def __init__(self, word: str) -> None:
        self.word = word
        self.ports: list[Port] = []
        self.places: dict[str, str] = {}
        self._written: Counter[str] = Counter()
        self._parsed: Counter[DataType] = Counter()
        self._by_type: dict[str, list[int]] = {}
        self._by_number: dict[tuple[str, int], int] = {}

    def add(self, entry: Fields, words: tuple[str, ...], types: Types, faults: Faults, warnings: Faults) -> None:
        first = types.parse(words[:1], entry.place)
        self._written[words[0]] += 1
        self._parsed[first] += 1
        number = entry.number("PortNumber") or self._written[words[0]]
        name = entry.name("Name") or f"{words[0]}:{number}"
        if name in self.places:
            message = f"There is already an {self.word} {quote(name)}, at {self.places[name]}. Rename one."
            faults.add("duplicate-port", message, entry.place)
        self.places.setdefault(name, entry.place)
        for word in set(words):
            self._by_type.setdefault(word, []).append(len(self.ports))
            self._by_number.setdefault((word, number), len(self.ports))
        media = entry.name("MediaType")
        self.ports.append(
            Port(
                name,
                types.parse(words, entry.place),
                # Clients see types with the aliases expanded, so for them two aliases of one type count together.
                entry.number("PortNumber") or self._parsed[first],
                optional=self.word == "input" and entry.flag("IsOptional"),
                stream=self.word == "output" and entry.flag("IsStream"),
                media=media if _MEDIA_TYPE.fullmatch(media) else None,
                schema=_schema(entry, warnings),
                queue=_queue_rules(entry, warnings) if self.word == "input" else None,
                group=entry.number("Input") if self.word == "input" else None,
                feeds_group=entry.number("Output"),
            )
        )

    def resolve(self, end: Fields) -> str | None:
        if (name := end.name("PortName")) in self.places:
            return name
        words, number = end.types("DataType"), end.number("PortNumber") or 1
        sharing = {index for word in words for index in self._by_type.get(word, ())[:2]}
        if len(sharing) > 1:
            sharing = {self._by_number[word, number] for word in words if (word, number) in self._by_number}
        return self.ports[min(sharing)].name if sharing else None


def _queue_rules(entry: Fields, warnings: Faults) -> QueueRules | None:
    age = entry.get("MaxAge")
    rules = QueueRules(
        entry.number("Depth"),
        entry.choice("Overflow", get_args(Overflow), warnings) or "Block",
        age if type(age) in (int, float) and 0 < age < 2**53 else None,
    )
    for key, value, kind in (("Depth", rules.depth, "whole number"), ("MaxAge", rules.max_age, "number")):
        if value is None and entry.states(key):
            warnings.add("bad-value", f"This is ignored: it is no {kind} above 0.", entry.place_of(key))
    return None if rules == QueueRules() else rules


def _warn_of_ignored_keys(entry: Fields, is_input: bool, continuous: bool, warnings: Faults) -> None:
    for key in filter(entry.states, _QUEUE_KEYS):
        if not is_input:
            warnings.add("ignored-key", "This is ignored on an output.", entry.place_of(key))
        elif not continuous:
            warnings.add("ignored-key", ONLY_CONTINUOUS, entry.place_of(key))
    elsewhere = {"IsRemote": entry.flag("IsRemote"), "Technology": entry.word("Technology") == "hardware"}
    elsewhere |= {key: entry.states(key) for key in ("Protocol", "Transport", "AcceptedTransports")}
    for key in (key for key, stated in elsewhere.items() if stated):
        warnings.add("ignored-key", "This is ignored: the server carries every message itself.", entry.place_of(key))


def _schema(entry: Fields, warnings: Faults) -> dict[str, Any] | None:
    schema = entry.get("Schema")
    if not isinstance(schema, dict):
        return None
    try:
        text = json.dumps(schema, allow_nan=False, separators=(",", ":"))
    except (TypeError, ValueError):
        text = ""
    if not 0 < len(text) <= MAX_SCHEMA_TEXT:
        message = f"The schema is left out: it is not JSON of at most {MAX_SCHEMA_TEXT:,} characters."
        warnings.add("bad-schema", message, entry.place)
        return None
    # Fast JSON writers refuse integers beyond 64 bits.
    return dict(json.loads(text, parse_int=lambda digits: int(digits) if len(digits) < 19 else float(digits[:300])))


def read_sides(root: Fields, types: Types, faults: Faults, warnings: Faults) -> tuple[Side, Side]:
    inputs, outputs = Side("input"), Side("output")
    sides = {"input": inputs, "inputoutput": inputs, "output": outputs, "outputinput": outputs}
    key = "ExternalPorts" if "ExternalPorts" in root else "Ports"
    for entry in root.children(key, MAX_PORTS, "ports"):
        side, words = sides.get(entry.word("Direction")), entry.types("DataType") or entry.types("RecordType")
        if is_placeholder(entry.get("Name")):
            warnings.add("placeholder", "This port is a placeholder, and is skipped.", entry.place)
        elif side is None:
            faults.add("bad-port", 'The port needs a Direction of "Input" or "Output".', entry.place)
        elif not words:
            faults.add("bad-port", 'The port needs a DataType, such as "string".', entry.place)
        else:
            side.add(entry, words, types, faults, warnings)
            _warn_of_ignored_keys(entry, side is inputs, root.word("Execution") == "continuous", warnings)
    if not inputs.ports and not outputs.ports:
        faults.add("no-ports", "There is neither an input nor an output. List them under ExternalPorts.", key)
    return inputs, outputs
