"""Reads the short form, which lists channels as `source -> target` and takes all else from the modules."""

import json
import re
from typing import Any

from aifu_server.model.datatypes import parse_type
from aifu_server.model.descriptions.description import UNRESOLVED, Channel, Description, End, Part, Value
from aifu_server.model.descriptions.faults import Faults
from aifu_server.model.descriptions.fields import Fields
from aifu_server.model.descriptions.limits import MAX_CHANNELS, MAX_MODULES, MAX_PORTS, at_most, bounded_name
from aifu_server.model.graph import BOUNDARY, Port
from aifu_server.model.names import fold, quote

UNTYPED = parse_type("untyped")
"""Stands for the type of a short form's port until linking infers it from a connected module."""

_KEYS = {"name": str, "description": str, "channels": list, "modules": dict, "values": dict, "execution": str}
_KINDS = {str: "text in quotation marks", list: "a list", dict: 'a table of entries like again = "shout"'}
_VALUE_EXAMPLE = '"title.limit" = 10'
_ARROW = re.compile("->|\u2192")
_CONSTANT = re.compile(r"""[+-]?\d[\d_,]*(?:[eE][+-]?\d+)?|true|false|".*"|'.*'""")
_EXAMPLE = '"Text -> trim.text"'


def read_short(document: dict[str, Any], faults: Faults, warnings: Faults) -> Description:
    root = Fields(document)
    for key, value in document.items():
        if (kind := _KEYS.get(key.lower())) is None:
            faults.add("unknown-key", f"The key {quote(key)} is unknown. {faults.nearest(key, _KEYS)}", key[:80])
        elif value is not None and not isinstance(value, kind):
            wanted = f"a table of entries like {_VALUE_EXAMPLE}" if key.lower() == "values" else _KINDS[kind]
            faults.add("bad-value", f"This must be {wanted}.", key)
    ends = _Ends(_aliases(root.get("modules"), faults), faults)
    channels = []
    for index, text in enumerate(root.items("channels", MAX_CHANNELS, "channels")):
        place = f"channels[{index}]"
        words = _ARROW.split(text, maxsplit=2) if isinstance(text, str) else []
        if len(words) == 2:
            source = ends.read(words[0], ends.inputs, place)
            channels.append(Channel(source, ends.read(words[1], ends.outputs, place), place))
        else:
            faults.add("bad-channel", f"A channel is text with one arrow, like {_EXAMPLE}.", place)
    at_most(MAX_MODULES, len(ends.parts), "modules", "channels")
    at_most(MAX_PORTS, len(ends.inputs) + len(ends.outputs), "ports", "channels")
    if not root.get("channels"):
        faults.add("no-channels", f"There are no channels. List them like this: channels = [{_EXAMPLE}].", "channels")
    elif not faults and not ends.inputs and not ends.outputs:
        faults.add("no-ports", "The workflow has no port. An end without a dot makes one.", "channels")
    for key, part in ends.aliases.items():
        if key not in ends.indexes:
            warnings.add("unconnected", f"No channel uses {quote(part.name)}.", part.place)
    for name in filter(_CONSTANT.fullmatch, (port.name for port in ends.inputs.values())):
        message = f"{quote(name)} names an input of the workflow. A constant goes under [values]: {_VALUE_EXAMPLE}."
        warnings.add("constant", message, ends.places[name])
    for name in filter(_CONSTANT.fullmatch, (port.name for port in ends.outputs.values())):
        warnings.add("constant", f"{quote(name)} names an output of the workflow. Give it a word.", ends.places[name])
    if root.word("execution") not in ("", "exchange", "continuous"):
        faults.add("bad-value", 'This must be "continuous", or "exchange", which is the default.', "execution")
    summary = root.get("description")
    return Description(
        name=root.name("name").strip(),
        summary=summary if isinstance(summary, str) else "",
        short=True,
        inputs=tuple(ends.inputs.values()),
        outputs=tuple(ends.outputs.values()),
        parts=tuple(ends.parts),
        channels=tuple(channels),
        values=_values(root.get("values"), ends, faults),
        continuous=root.word("execution") == "continuous",
    )


def _is_name(text: object) -> bool:
    # In the exported JSON, a name that starts like a comment would be taken for a placeholder.
    return isinstance(text, str) and bool(text.strip()) and text.isprintable() and "/*" not in text


def _aliases(table: object, faults: Faults) -> dict[str, Part]:
    if not isinstance(table, dict):
        return {}
    at_most(MAX_MODULES, len(table), "modules", "modules")
    aliases: dict[str, Part] = {}
    for name, target in table.items():
        place = f"modules.{bounded_name(name, 'modules')}" if _is_name(name) else "modules"
        if not _is_name(name) or not _is_name(target):
            message = 'An entry names a module, like again = "shout". Put a key with dots in quotation marks.'
            faults.add("bad-value", message, place)
        elif fold(name) in aliases:
            message = f"{quote(name)} is listed twice: names match ignoring case, _ and -. Rename one."
            faults.add("duplicate-module", message, place)
        else:
            aliases[fold(name)] = Part(name, (bounded_name(target.strip(), place),), place)
    return aliases


def _values(table: object, ends: "_Ends", faults: Faults) -> tuple[Value, ...]:
    entries: list[tuple[str, Any]] = []
    for key, value in table.items() if isinstance(table, dict) else ():
        # Without quotation marks, TOML reads title.limit as a table in a table.
        nested = isinstance(value, dict) and fold(key) in ends.indexes
        entries += [(f"{key}.{port}", each) for port, each in value.items()] if nested else [(key, value)]
    at_most(MAX_CHANNELS, len(entries), "values", "values")
    values = []
    for key, value in entries:
        module, dot, port = (bounded_name(word.strip(), "values") for word in key.rpartition("."))
        place = f"values.{key}" if _is_name(key) else "values"
        if not dot:
            faults.add("bad-value", f"The key {quote(key)} is not module.port, as in {_VALUE_EXAMPLE}.", place)
        elif fold(module) not in ends.indexes:
            hint = faults.nearest(module, (part.name for part in ends.parts))
            faults.add("unknown-module", f"{quote(key)} is for {quote(module)}, which no channel uses. {hint}", place)
        else:
            try:
                plain = json.loads(json.dumps(value, allow_nan=False, default=lambda date: date.isoformat()))
                values.append(Value(End(ends.indexes[fold(module)], place, port), plain))
            except ValueError:
                faults.add("bad-value", f"The value for {quote(key)} has no JSON form: it is not finite.", place)
    return tuple(values)


class _Ends:
    """Gathers the ports and the parts in the order of their first mention."""

    def __init__(self, aliases: dict[str, Part], faults: Faults) -> None:
        self.aliases = aliases
        self.inputs: dict[str, Port] = {}
        self.outputs: dict[str, Port] = {}
        self.parts: list[Part] = []
        self.indexes: dict[str, int] = {}
        self.places: dict[str, str] = {}
        """Says where each of the workflow's ports is first named."""
        self._faults = faults

    def read(self, text: str, side: dict[str, Port], place: str) -> End:
        # Splits at the last dot, because the standard's module names contain dots.
        module, dot, port = (bounded_name(word.strip(), place) for word in text.rpartition("."))
        if not _is_name(port) or (dot and not _is_name(module)):
            message = f"The end {quote(text.strip())} is neither module.port nor the name of a port of the workflow."
            self._faults.add("bad-channel", message, place)
            return End(UNRESOLVED, place)
        if not dot:
            self.places.setdefault(port, place)
            return End(BOUNDARY, place, side.setdefault(fold(port), Port(port, UNTYPED)).name)
        key = fold(module)
        if key not in self.indexes:
            self.indexes[key] = len(self.parts)
            self.parts.append(self.aliases.get(key) or Part(module, (module,), place))
        return End(self.indexes[key], place, port)
