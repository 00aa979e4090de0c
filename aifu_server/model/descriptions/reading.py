"""Detects a description's format, reads it, and adds the warnings that all formats share."""

import difflib
import graphlib
import re
from dataclasses import replace
from itertools import islice
from typing import Any

from aifu_server.model.descriptions.description import UNRESOLVED, Description
from aifu_server.model.descriptions.faults import Fault, Faults
from aifu_server.model.descriptions.fields import Fields
from aifu_server.model.descriptions.limits import Fatal
from aifu_server.model.descriptions.lines import Lines
from aifu_server.model.descriptions.ports import Types, read_sides
from aifu_server.model.descriptions.short import read_short
from aifu_server.model.descriptions.standard import read_standard
from aifu_server.model.descriptions.syntax import json_document, toml_document
from aifu_server.model.errors import Malformed
from aifu_server.model.graph import BOUNDARY, Port
from aifu_server.model.names import quote
from aifu_server.model.text import BYTE_ORDER_MARKS, decode_file

_TOML_START = re.compile(r"""(?:\s++|#.*+)*+(?:\[[\w ]++\]|[\w"'.-]++[ \t]*+=)""")


def read_description(data: bytes, *, file_name: str = "") -> Description:
    """Parses a description file. It never raises: whatever is wrong is in the result's `faults`."""
    try:
        return _read(data, file_name.lower().endswith(".toml"))
    except Fatal as error:
        return Description(faults=(Fault(error.code, error.message, error.place, error.line),))


def read_ports(document: dict[str, Any]) -> tuple[tuple[Port, ...], tuple[Port, ...]]:
    """Returns the inputs and the outputs of a standard description, such as the one that discovery returns."""
    root, ignored = Fields(document), Faults(lambda place: None)
    try:
        inputs, outputs = read_sides(root, Types(root, ignored), ignored, ignored)
    except Fatal as error:
        raise Malformed(error.message) from None
    return tuple(inputs.ports), tuple(outputs.ports)


def _read(data: bytes, named_toml: bool) -> Description:
    unreadable = "not-toml" if named_toml else "not-json"
    try:
        text = decode_file(data)
    except Malformed as error:
        raise Fatal(unreadable, error.detail) from None
    lines = Lines(text)
    faults, warnings = Faults(lines), Faults(lines)
    if data.startswith(tuple(BYTE_ORDER_MARKS)):
        warnings.add("byte-order-mark", "The file starts with a byte order mark, which some tools refuse.")
    is_toml = not text.lstrip().startswith("{") and (named_toml or bool(_TOML_START.match(text)))
    document = toml_document(text, unreadable) if is_toml else json_document(text, warnings)
    if _is_short(document, is_toml and named_toml):
        description = read_short(document, faults, warnings)
    elif is_toml and not named_toml:
        raise Fatal(unreadable, "This is neither a JSON object nor a short form with channels.", line=1)
    else:
        description = read_standard(document, faults, warnings)
    if not faults and description.channels:
        _warn_about_wiring(description, warnings)
    return replace(
        description, faults=faults.all(), warnings=(*description.link_faults, *warnings.all()), line_of=lines
    )


def _is_short(document: dict[str, Any], by_default: bool) -> bool:
    root = Fields(document)
    if any(key in root for key in ("Identifier", "Header", "Topology", "SubAIMs", "ExternalPorts")):
        return False
    keys = [key[:20].lower() for key in islice(document, 100)]
    return by_default or "modules" in root or bool(difflib.get_close_matches("channels", keys, cutoff=0.75))


def _warn_about_wiring(description: Description, warnings: Faults) -> None:
    fed: set[object] = set()
    feeders: dict[int, list[int]] = {}
    for channel in description.channels:
        source, target = channel.source, channel.target
        port = (target.part, target.port or (target.type, target.number))
        if port in fed and target.part != UNRESOLVED:
            warnings.add("fan-in", "An earlier channel leads to this port too: they are alternatives.", channel.place)
        fed.add(port)
        if source.part >= 0 and target.part >= 0:
            feeders.setdefault(target.part, []).append(source.part)
    sources = {(channel.source.part, channel.source.port) for channel in description.channels}
    for word, ports, used in (("input", description.inputs, sources), ("output", description.outputs, fed)):
        for name in (each.name for each in ports if (BOUNDARY, each.name) not in used):
            warnings.add("unconnected", f"No channel uses the {word} {quote(name)}.")
    connected = {end.part for channel in description.channels for end in (channel.source, channel.target)}
    for part in (each for index, each in enumerate(description.parts) if index not in connected):
        warnings.add("unconnected", f"No channel uses the module {quote(part.label)}.", part.place)
    try:
        graphlib.TopologicalSorter(feeders).prepare()
    except graphlib.CycleError as error:
        part = description.parts[error.args[1][0]]
        message = f"{quote(part.label)} is in a cycle, which closes at an optional input in the next exchange."
        warnings.add("cycle", message, part.place)
