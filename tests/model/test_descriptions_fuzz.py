"""Damaged files never raise anything but a refusal, from reading to drawing."""

import copy
import json
import random
from collections import Counter
from xml.etree import ElementTree

import orjson
from describing import linked, short, standard

from aifu_server.model.descriptions import export, read_description
from aifu_server.model.drawing import mermaid, svg
from aifu_server.model.errors import Refused
from aifu_server.model.linking import preview

CHANNELS = [
    "A -> words.text",
    "words.Word -> c.text",
    "c.Output -> c.earlier",
    "c.Output -> inner.In",
    "inner.Out -> B",
]
INNER = short("In -> Out", name="inner")
SAMPLES = [
    {"name": "flow", "description": "x", "channels": CHANNELS, "modules": {"c": "chain"}},
    export(linked(short(*CHANNELS, c="chain"), INNER)),
    standard(Types=[{"Name": "T", "Type": "T[]"}], InternalTypes=[{"Name": "text", "DataType": ["T", "string"]}]),
    standard(Identifier={"AIMName": "trim"}, SubAIMs=None, Topology=None),
]
TOML = f'name = "flow" # why\nchannels = {json.dumps(CHANNELS, indent=1)}\n[modules]\nc = "chain"\n'.encode()
ODD = [None, True, 0, 2, -1, 1e300, 10**30, "", " ", "/**/", "\0", "\ud800", "c", "inner", "In", "T", "->", ".", "int8"]
ODD += [[], {}, [[]], [None], ["string", "json"], {"a": 10**30}, "A -> B", "c.Output -> words.text", "x" * 300]
KEYS = ["DataType", "PortNumber", "AIMNumber", "Name", "Via", "IsDelayed", "Schema", "Header", "MediaType", "channels"]


def survives(data, name=""):
    description = read_description(data, file_name=name)
    orjson.dumps([description.report(), list(map(str, description.faults))])
    for make in (lambda: linked(description, INNER), lambda: preview(description)):
        try:
            graph = make()
        except Refused as refusal:
            assert refusal.extra["causes"]
            yield "refused"
        else:
            assert not description.faults and mermaid(graph) and orjson.dumps(export(graph))
            ElementTree.fromstring(svg(graph))
            yield "linked"


def containers(value):
    if isinstance(value, dict | list):
        yield value
        for each in value.values() if isinstance(value, dict) else value:
            yield from containers(each)


def test_any_value_in_any_place_is_read_or_refused():
    chance, outcomes = random.Random(1), Counter()
    for _ in range(600):
        document = copy.deepcopy(chance.choice(SAMPLES))
        for _ in range(chance.randint(1, 3)):
            target, value = chance.choice(list(containers(document))), copy.deepcopy(chance.choice(ODD))
            if isinstance(target, dict):
                target[chance.choice([*target, *target, *KEYS])] = value
            else:
                target.insert(0, copy.deepcopy(chance.choice([*target, value])))
        outcomes.update(survives(json.dumps(document).encode()))
    assert min(outcomes["linked"], outcomes["refused"]) > 100


def test_any_damage_to_the_bytes_is_read_or_refused():
    chance, outcomes = random.Random(2), Counter()
    for _ in range(1000):
        data = bytearray(chance.choice([TOML, TOML, json.dumps(chance.choice(SAMPLES)).encode()]))
        for _ in range(chance.randint(1, 2)):
            at = chance.randrange(len(data))
            data[at : at + chance.randint(0, 3)] = chance.choices(b"[]{}\"'\\,.=#\n\xff\0 a1", k=chance.randint(0, 2))
        outcomes.update(survives(bytes(data), chance.choice(["", "a.toml", "a.json"])))
    assert min(outcomes["linked"], outcomes["refused"]) > 30
