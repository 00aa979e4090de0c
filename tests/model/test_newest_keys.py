"""Groups of ports, the keys of continuous mode, and the strict form of a description."""

import pytest
from describing import channel, linked, port, read, short, standard, sub, wiring

from aifu_server.model.descriptions import export
from aifu_server.model.graph import QueueRules
from aifu_server.model.linking import warnings_of

BY_TYPE = {"AIMName": "inner", "DataType": "string"}
INNER = standard(
    Identifier={"AIMName": "inner"},
    ExternalPorts=[
        port("L", "Input", Input=1),
        port("S", "Input", Input=2, IsOptional=True),
        port("R", "Input", Input=1),
        port("Out", "Output"),
    ],
    SubAIMs=[sub("pair"), sub("shout")],
    Topology=[
        *(channel("L", "pair.left"), channel("R", "pair.right"), channel("S", "shout.suffix")),
        *(channel("pair.Output", "shout.text"), channel("shout.Loud", "Out")),
    ],
)


@pytest.mark.parametrize("inner", [INNER, export(linked(read(INNER)))], ids=["as written", "exported"])
@pytest.mark.parametrize(
    ("source", "target"),
    [("trim.Flow", "inner.Flow"), ("trim.Output", "inner.Flow"), ({"AIMName": "trim", "DataType": "string"}, BY_TYPE)],
)
def test_a_flow_feeds_every_port_of_its_group(inner, source, target):
    outer = standard(
        ExternalPorts=[port("In", "Input", Output=2), port("Out", "Output")],
        InternalTypes=[{"Name": "Flow", "DataType": "string", "Output": 1}],
        SubAIMs=[sub("trim"), sub("inner")],
        Topology=[
            channel("In", "trim.text"),
            channel(source, target),
            channel("In", BY_TYPE),
            channel("inner.Out", "Out"),
        ],
    )
    feeds = wiring(linked(read(outer), read(inner)))
    assert feeds["inner/pair.left"] == feeds["inner/pair.right"] == ["trim.Output"]
    assert feeds["inner/shout.suffix"] == ["In"]


def test_the_rules_of_continuous_mode_survive_an_export():
    ports = [port("In", "Input", Depth=3, Overflow="DropOldest", MaxAge=2.5), port("Out", "Output")]
    description = read(standard(ExternalPorts=ports, Execution="Continuous", OnDegraded="StopAIM"))
    assert description.warnings == ()
    for strict in (False, True):
        graph = linked(read(export(linked(description), strict)))
        assert (graph.continuous, graph.on_degraded) == (True, "StopAIM")
        assert graph.inputs[0].queue == QueueRules(3, "DropOldest", 2.5)
    outer = short("A -> flow.In", "flow.Out -> B", name="outer")
    assert "nested" in str(warnings_of(outer, linked(outer, description))[0])


@pytest.mark.parametrize(
    ("top", "on_input", "on_output", "warning"),
    [
        ({"Execution": "Forever"}, {}, {}, "none of Exchange, Continuous"),
        ({"OnDegraded": "Panic"}, {}, {}, "none of StopModule"),
        ({"Execution": None, "OnDegraded": "Continue"}, {}, {}, "only in continuous mode"),
        ({"Execution": None}, {"Depth": 1}, {}, "only in continuous mode"),
        ({"Period": 10}, {}, {}, "'Period' is ignored"),
        ({"ResourcePolicies": [{"Name": "Memory"}]}, {}, {}, "ignored"),
        ({}, {"Depth": 0}, {}, "no whole number above 0"),
        ({}, {"MaxAge": "5"}, {}, "no number above 0"),
        ({}, {"Overflow": "Spill"}, {}, "none of Block"),
        ({}, {}, {"Depth": 1}, "ignored on an output"),
        ({}, {}, {"Transport": "Bus"}, "ignored"),
    ],
)
def test_a_key_that_has_no_effect_is_a_warning(top, on_input, on_output, warning):
    ports = [port("In", "Input", **on_input), port("Out", "Output", **on_output)]
    description = read(standard(ExternalPorts=ports, **{"Execution": "Continuous", **top}))
    assert not description.faults
    assert [warning in str(each) for each in description.warnings] == [True]


def test_the_strict_form_goes_by_type_and_number_and_links_again():
    channels = ["A -> asr.input_speech", "B -> again.input_speech", "asr.OutputText -> ttt.heard"]
    channels += ["again.OutputText -> ttt.typed", "ttt.Translated -> Out"]
    names = {"asr": "MMC-ASR-V2.5", "again": "MMC-ASR-V2.5", "ttt": "MMC-TTT-V2.5"}
    graph = linked(short(*channels, name="1TST-TWO-V1.0-I01", **names))
    strict = export(graph, strict=True)
    assert strict["Header"] == "TST-TWO-V1.0"
    assert [set(each) for each in strict["SubAIMs"]] == [{"Identifier", "AIMNumber"}] * 2 + [{"Identifier"}]
    assert {
        "Output": {"AIMName": "MMC-ASR-V2.5", "AIMNumber": 1, "DataType": "OSD-BTO-V1.5"},
        "Input": {"AIMName": "MMC-TTT-V2.5", "DataType": "OSD-BTO-V1.5", "PortNumber": 2},
    } in strict["Topology"]
    again = linked(read(strict))
    assert ([node.feeds for node in again.nodes], again.results) == (
        [node.feeds for node in graph.nodes],
        graph.results,
    )


def test_the_strict_form_says_that_it_lacks_fixed_values():
    graph = linked(read({"channels": ["A -> shout.text", "shout.Loud -> B"], "values": {"shout.suffix": "!"}}))
    strict = export(graph, strict=True)
    assert "fixed values" in strict["Description"] and "Values" not in strict["SubAIMs"][0]
