"""Writes a graph as standard V3 metadata.

What the standard cannot say goes into extra keys, each only where it applies: `IsStream`, `MediaType` and `Schema` on
a port, `Name` and `Values` on a sub-AIM, and `IsDelayed` and `Via` on a channel. The strict form leaves those out.
"""

import platform
import re
from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import Any

from aifu_server.model.datatypes import DataType
from aifu_server.model.descriptions.description import OWN_IMPLEMENTER
from aifu_server.model.graph import BOUNDARY, Graph, Port, Source
from aifu_server.model.names import aim_type

_Keys = dict[str, Any]

_MPAI_TYPE = re.compile(r"\w{3,4}-\w{3}-V\d+\.\d+")
_VALUES_LEFT_OUT = "It has fixed values, which this form cannot state."


def export(graph: Graph, strict: bool = False) -> _Keys:
    """Returns metadata that names only modules. Unless it is `strict`, it links to the same graph again."""
    form = _Strict(graph) if strict else _Extended(graph)
    targets = [(index, node.signature.inputs, node.feeds) for index, node in enumerate(graph.nodes)]
    return {
        "Header": aim_type(graph.name),
        "Identifier": _identifier(graph.name),
        "APIProfile": "Basic",
        "Description": graph.summary,
        **_given(Execution=graph.continuous and "Continuous", OnDegraded=graph.on_degraded),
        "ExternalPorts": [*form.ports(graph.inputs, "Input"), *form.ports(graph.outputs, "Output")],
        "SubAIMs": [form.part(index) for index in range(len(graph.nodes))],
        "Topology": [
            form.channel(source, index, port)
            for index, ports, feeds in [*targets, (BOUNDARY, graph.outputs, graph.results)]
            for port, feed in zip(ports, feeds, strict=True)
            for source in feed
        ],
        "Implementations": [dict(_implementation())],
    } | form.more()


class _Standard:
    """Writes the keys that both forms have."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    def ports(self, ports: Sequence[Port], direction: str) -> list[_Keys]:
        uses = Counter(port.type.names[0] for port in ports)
        return [self._port(port, direction, uses[port.type.names[0]] > 1) for port in ports]

    def part(self, node: int) -> _Keys:
        return {"Identifier": _identifier(self._graph.nodes[node].signature.name)}

    def channel(self, source: Source, node: int, port: Port) -> _Keys:
        graph = self._graph
        origins = graph.inputs if source.node == BOUNDARY else graph.nodes[source.node].signature.outputs
        return {"Output": self._end(source.node, origins[source.port]), "Input": self._end(node, port)}

    def _port(self, port: Port, direction: str, numbered: bool) -> _Keys:
        depth, overflow, max_age = port.queue or (None, None, None)
        return {
            "Name": port.name,
            "Direction": direction,
            "DataType": self._type(port.type),
            **_given(PortNumber=(port.number > 1 or numbered) and port.number),
            "Technology": "Software",
            "Protocol": "",
            "IsRemote": False,
            **_given(IsOptional=port.optional, Input=port.group, Output=port.feeds_group),
            **_given(Depth=depth, Overflow=overflow, MaxAge=max_age),
        }

    def _end(self, node: int, port: Port) -> _Keys:
        label = "" if node == BOUNDARY else self._graph.nodes[node].label
        return {"AIMName": label, "PortName": port.name, **_given(PortNumber=port.number > 1 and port.number)}

    def _type(self, datatype: DataType) -> str | list[str]:
        return list(datatype.names) if len(datatype.names) > 1 else datatype.text


class _Extended(_Standard):
    """Adds aifu's own keys."""

    def more(self) -> _Keys:
        return {"DataXMData": {}}

    def part(self, node: int) -> _Keys:
        used = self._graph.nodes[node]
        values = {used.signature.inputs[port].name: value for port, value in used.values.items()}
        name = used.label != used.signature.name and used.label
        return _given(Name=name) | super().part(node) | _given(Values=values)

    def channel(self, source: Source, node: int, port: Port) -> _Keys:
        extra = _given(IsDelayed=source.delayed, Via=list(map(self._type, source.via)))
        return super().channel(source, node, port) | extra

    def _port(self, port: Port, direction: str, numbered: bool) -> _Keys:
        extra = _given(IsStream=port.stream, MediaType=port.media)
        schema = {} if port.schema is None else {"Schema": dict(port.schema)}
        return super()._port(port, direction, numbered) | extra | schema


class _Strict(_Standard):
    """Keeps to MPAI's schema, in which a sub-AIM goes by its name and number, and its ports by their types."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        self._uses: Counter[str] = Counter()
        self._numbers = []
        for node in graph.nodes:
            self._uses[node.signature.name] += 1
            self._numbers.append(self._uses[node.signature.name])

    def more(self) -> _Keys:
        fixed = any(node.values for node in self._graph.nodes)
        return {"Description": f"{self._graph.summary} {_VALUES_LEFT_OUT}".lstrip()} if fixed else {}

    def part(self, node: int) -> _Keys:
        return super().part(node) | self._number(node)

    def _number(self, node: int) -> _Keys:
        return {"AIMNumber": self._numbers[node]} if self._uses[self._graph.nodes[node].signature.name] > 1 else {}

    def _end(self, node: int, port: Port) -> _Keys:
        end = super()._end(node, port) | {"DataType": self._type(port.type)}
        if node == BOUNDARY:
            return end
        if _MPAI_TYPE.fullmatch(port.type.names[0]):
            del end["PortName"]  # MPAI's controller refuses a label that the composite does not declare
        return end | {"AIMName": self._graph.nodes[node].signature.name} | self._number(node)

    def _type(self, datatype: DataType) -> str | list[str]:
        written = super()._type(datatype)
        return re.sub(r"^number\b", "float64", written) if isinstance(written, str) else written


@cache
def _implementation() -> dict[str, str]:
    from importlib.metadata import version  # slow to import, and the SDK never needs it

    return {
        "BinaryName": OWN_IMPLEMENTER,
        "Architecture": "ARM64" if platform.machine() in ("aarch64", "arm64") else "x86-64",
        "OperatingSystem": "MacOS" if platform.system() == "Darwin" else "Linux",
        "Version": version("aifu"),
        "Source": "AIMStorage",
    }


def _given(**fields: Any) -> _Keys:
    return {key: value for key, value in fields.items() if value}


def _identifier(name: str) -> dict[str, str]:
    return {"ImplementerID": OWN_IMPLEMENTER, "ImplementationID": name, "AIMName": name}
