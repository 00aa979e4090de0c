import json
import random
from collections import Counter
from dataclasses import replace

import orjson
import pytest
from describing import MODULES, channel, linked, module, port, read, short, standard, sub

from aifu_server.model.datatypes import parse_type
from aifu_server.model.descriptions import export, read_description, read_ports
from aifu_server.model.errors import Refused
from aifu_server.model.graph import BOUNDARY, Port, Signature
from aifu_server.model.linking import alone

HEAR = Signature(
    "hear",
    (Port("sound", parse_type("uint8[]"), media="audio/wav"), Port("hint", parse_type("string"), optional=True)),
    (Port("Facts", parse_type("json"), schema={"type": "object"}), Port("Text", parse_type("string"))),
    generator=True,
)


def again(graph, *more):
    return linked(read_description(orjson.dumps(export(graph))), *more)


def test_a_plain_workflow_is_exported_with_the_standards_keys_alone():
    def identifier(name):
        return {"ImplementerID": "aifu", "ImplementationID": name, "AIMName": name}

    usual = {"Technology": "Software", "Protocol": "", "IsRemote": False}
    exported = export(linked(short("In -> trim.text", "trim.Output -> Out")))
    [implementation] = exported.pop("Implementations")
    assert set(implementation) == {"BinaryName", "Architecture", "OperatingSystem", "Version", "Source"}
    assert exported == {
        "Header": "flow",
        "Identifier": identifier("flow"),
        "APIProfile": "Basic",
        "Description": "",
        "ExternalPorts": [port("In", "Input", **usual), port("Out", "Output", **usual)],
        "SubAIMs": [{"Identifier": identifier("trim")}],
        "Topology": standard()["Topology"],
        "DataXMData": {},
    }


def test_a_client_learns_all_about_the_ports():
    graph = alone(HEAR)
    inputs, outputs = read_ports(json.loads(json.dumps(export(graph))))
    assert (inputs, outputs) == (HEAR.inputs, tuple(replace(each, stream=True) for each in HEAR.outputs))


@pytest.mark.parametrize("signature", [*MODULES, HEAR, module("clock", "")], ids=lambda each: each.name)
def test_a_module_alone_uploads_again(signature):
    assert again(alone(signature), signature) == alone(signature)


def test_an_export_means_the_module_even_where_a_workflow_hides_it():
    hiding = short("A -> route.text", "route.Long -> trim.text", "trim.Output -> B", name="trim")
    graph = linked(hiding, hiding)
    assert again(graph, hiding) == graph


def test_a_label_in_an_export_is_never_taken_for_a_module():
    graph = linked(short("A -> trim.text", trim="gone"), module("gone", "text"))
    with pytest.raises(Refused, match="no module or workflow 'gone'"):
        again(graph)


def random_workflow(chance, name, choices):
    """Mostly forward channels, so that many link; some point back, and some ports get two."""
    parts = {f"p{n}": chance.choice(choices) for n in range(chance.randint(0, 5))}
    ends = {label: [f"{label}.{each.name}" for each in part.outputs] for label, part in parts.items()}
    everywhere = [end for own in ends.values() for end in own]
    earlier, pairs = ["A", "B", "C"], []
    for label, part in parts.items():
        for each in part.inputs:
            for _ in range(chance.choice([0, 1, 1] if each.optional else [1, 1, 1, 2])):
                pool = everywhere if each.optional and chance.random() < 0.5 else earlier[-4:]
                pairs.append((chance.choice(pool), f"{label}.{each.name}"))
        earlier += ends[label]
    pairs += [(chance.choice(earlier), chance.choice("XYA")) for _ in range(chance.randint(1, 3))]
    chance.shuffle(pairs)
    if chance.random() < 0.6:
        channels = [f"{source} -> {target}" for source, target in pairs]
        return short(*channels, name=name, **{label: part.name for label, part in parts.items()})
    kinds = ["string", "string", "Bytes_t", "mystery_t", "json", ["uint8[]", "string"]]
    declared = [port(each, "Input", chance.choice(kinds), IsOptional=chance.random() < 0.5) for each in "ABC"]
    return read(
        standard(
            Identifier={"AIMName": name},
            Description="Größe",
            Execution=chance.choice(["Continuous", None]),
            Types=[{"Name": "Bytes_t", "Type": "byte[]"}],
            ExternalPorts=declared + [port(each, "Output", chance.choice(kinds)) for each in "XYA"],
            SubAIMs=[sub(part.name, Name=label) for label, part in parts.items()],
            Topology=[channel(*pair) for pair in pairs],
        )
    )


def check_promises(graph):
    assert len({node.label for node in graph.nodes}) == len(graph.nodes)
    for index, node in enumerate(graph.nodes):
        for each, feed in zip(node.signature.inputs, node.feeds, strict=True):
            assert feed or each.optional
            assert sorted(feed, key=lambda source: source.node != BOUNDARY) == list(feed)
            for source in feed:
                assert each.optional if source.delayed else source.node < index
                scope = graph.scope_of(source)
                assert each.stream or node.scope[: len(scope)] == scope


def converters(graph):
    feeds = [*graph.results, *(feed for node in graph.nodes for feed in node.feeds)]
    return [source.convert is None for feed in feeds for source in feed]


def test_random_graphs_keep_the_promises_of_a_graph_and_upload_again_unchanged():
    seen = Counter()
    for seed in range(150):
        chance = random.Random(seed)
        choices, library = [*MODULES[:8], *MODULES[:8], MODULES[9], HEAR], [HEAR]
        for level in range(5):
            description = random_workflow(chance, f"w{level}", choices)
            try:
                graph = linked(description, *library)
            except Refused:
                continue
            check_promises(graph)
            copy = again(graph, HEAR)
            assert (copy, converters(copy)) == (graph, converters(graph)), f"seed {seed}, level {level}"
            assert read_ports(export(graph)) == (graph.inputs, graph.outputs)
            library.append(description)
            choices += [graph] * 6
            feeds = [feed for node in graph.nodes for feed in node.feeds]
            seen.update(
                nested=any("/" in node.label for node in graph.nodes),
                streams=any(node.scope for node in graph.nodes),
                cycles=any(source.delayed for feed in feeds for source in feed),
                via=any(source.via for feed in feeds for source in feed),
                fan_in=any(len(feed) > 1 for feed in feeds),
                optional=any(each.optional for each in graph.inputs),
            )
    assert min(seen.values()) >= 10, seen
