"""Writes a graph as standard V3 metadata, with channels that refer to ports by name.

What the standard cannot say goes into extra keys, each only where it applies: `IsOptional`, `IsStream`, `MediaType`
and `Schema` on a port, `Name` and `Values` on a sub-AIM, and `IsDelayed` and `Via` on a channel.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from aifu_server.model.datatypes import DataType
from aifu_server.model.descriptions.description import OWN_IMPLEMENTER
from aifu_server.model.graph import BOUNDARY, Graph, Port, Source


def export(graph: Graph) -> dict[str, Any]:
    """Returns metadata that links to the same graph again. Nested workflows are expanded, so it names only modules."""

    def channel(source: Source, label: str, port: Port) -> dict[str, Any]:
        if source.node == BOUNDARY:
            origin = _end("", graph.inputs[source.port])
        else:
            node = graph.nodes[source.node]
            origin = _end(node.label, node.signature.outputs[source.port])
        extra = _given(IsDelayed=source.delayed, Via=[_type(each) for each in source.via])
        return {"Output": origin, "Input": _end(label, port), **extra}

    targets = [(node.label, node.signature.inputs, node.feeds) for node in graph.nodes]
    return {
        "Identifier": _identifier(graph.name),
        "APIProfile": "Basic",
        "Description": graph.summary,
        **_given(Execution=graph.continuous and "Continuous"),
        "ExternalPorts": [*_ports(graph.inputs, "Input"), *_ports(graph.outputs, "Output")],
        "SubAIMs": [
            {
                **_given(Name=node.label != node.signature.name and node.label),
                "Identifier": _identifier(node.signature.name),
                **_given(Values={node.signature.inputs[port].name: value for port, value in node.values.items()}),
            }
            for node in graph.nodes
        ],
        "Topology": [
            channel(source, label, port)
            for label, ports, feeds in [*targets, ("", graph.outputs, graph.results)]
            for port, feed in zip(ports, feeds, strict=True)
            for source in feed
        ],
        "Implementations": [],
        "DataXMData": {},
    }


def _given(**fields: Any) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value}


def _identifier(name: str) -> dict[str, str]:
    return {"ImplementerID": OWN_IMPLEMENTER, "ImplementationID": name, "AIMName": name}


def _type(datatype: DataType) -> str | list[str]:
    return list(datatype.names) if len(datatype.names) > 1 else datatype.text


def _end(label: str, port: Port) -> dict[str, Any]:
    return {"AIMName": label, "PortName": port.name, **_given(PortNumber=port.number > 1 and port.number)}


def _ports(ports: Sequence[Port], direction: str) -> list[dict[str, Any]]:
    uses = Counter(port.type.names[0] for port in ports)
    return [
        {
            "Name": port.name,
            "Direction": direction,
            "DataType": _type(port.type),
            **_given(PortNumber=(port.number > 1 or uses[port.type.names[0]] > 1) and port.number),
            "Technology": "Software",
            "Protocol": "",
            "IsRemote": False,
            **_given(IsOptional=port.optional, IsStream=port.stream, MediaType=port.media),
            **({} if port.schema is None else {"Schema": dict(port.schema)}),
        }
        for port in ports
    ]
