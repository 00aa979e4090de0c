"""Small descriptions and module signatures for the tests of reading, linking and drawing."""

import json
from collections import Counter

import pytest

from aifu_server.model.datatypes import parse_type
from aifu_server.model.descriptions import read_description
from aifu_server.model.errors import Refused
from aifu_server.model.graph import BOUNDARY, Port, Signature
from aifu_server.model.linking import link
from aifu_server.model.names import fold


def ports(text):
    """Words like `name:type`; the type defaults to string. A name ends in ? if optional, in * if an iterator."""
    seen, made = Counter(), []
    for word in text.split():
        name, _, kind = word.partition(":")
        kind = parse_type(kind or "string")
        seen[kind] += 1
        made.append(Port(name.rstrip("?*"), kind, seen[kind], optional="?" in name, stream="*" in name))
    return tuple(made)


def module(name, inputs, outputs="Output", **more):
    return Signature(name, ports(inputs), ports(outputs), **more)


MODULES = (
    module("trim", "text"),
    module("shout", "text suffix?", "Loud"),
    module("either", "left? right?"),
    module("pair", "left right"),
    module("route", "text", "Short Long"),
    module("chain", "text earlier?"),
    module("words", "text", "Word", generator=True),
    module("join", "items* separator?"),
    module("nap", "seconds:float64", "Output:float64"),
    module("echo", "data:uint8[]", "Output:uint8[]"),
    module("MMC-ASR-V2.5", "input_speech:OSD-BSO-V1.5", "OutputText:OSD-BTO-V1.5"),
    module("MMC-TTT-V2.5", "typed?:OSD-BTO-V1.5 heard?:OSD-BTO-V1.5", "Translated:OSD-BTO-V1.5"),
)


class Shelf:
    """A library in which a workflow hides the module of its name."""

    def __init__(self, *more):
        self.modules = {fold(each.name): each for each in (*MODULES, *more) if isinstance(each, Signature)}
        self.workflows = {fold(each.name): each for each in more if not isinstance(each, Signature)}

    def find(self, name, within):
        workflow = self.workflows.get(fold(name))
        return workflow if workflow not in (None, within) else self.modules.get(fold(name))

    def names(self, within):
        return [each.name for each in (*self.modules.values(), *self.workflows.values())]


def read(document):
    return read_description(json.dumps(document, indent=1).encode())


def short(*channels, name="flow", **modules):
    return read({"name": name, "channels": channels, "modules": modules})


def port(name, direction, kind="string", **more):
    return {"Name": name, "Direction": direction, "DataType": kind, **more}


def sub(identity, **more):
    return {"Identifier": {"AIMName": identity}, **more}


def channel(source, target):
    def end(given):
        if isinstance(given, dict):
            return given
        owner, _, name = given.rpartition(".")
        return {"AIMName": owner, "PortName": name}

    return {"Output": end(source), "Input": end(target)}


def standard(**changes):
    """A valid description. A key given as None is left out."""
    document = {
        "Identifier": {"AIMName": "flow"},
        "ExternalPorts": [port("In", "Input"), port("Out", "Output")],
        "SubAIMs": [sub("trim")],
        "Topology": [channel("In", "trim.text"), channel("trim.Output", "Out")],
    }
    return {key: value for key, value in (document | changes).items() if value is not None}


def linked(description, *more):
    return link(description, Shelf(*more))


def causes(description, *more):
    with pytest.raises(Refused) as caught:
        linked(description, *more)
    return caught.value.extra["causes"]


def wiring(graph):
    """For each connected port, its sources in order. A delayed one starts with ~."""

    def name(source):
        if source.node == BOUNDARY:
            return graph.inputs[source.port].name
        node = graph.nodes[source.node]
        return f"{'~' * source.delayed}{node.label}.{node.signature.outputs[source.port].name}"

    feeds = {each.name: feed for each, feed in zip(graph.outputs, graph.results, strict=True)}
    for node in graph.nodes:
        feeds |= {f"{node.label}.{p.name}": feed for p, feed in zip(node.signature.inputs, node.feeds, strict=True)}
    return {target: list(map(name, feed)) for target, feed in feeds.items() if feed}
