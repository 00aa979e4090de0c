from dataclasses import replace

import pytest
from describing import MODULES, Shelf, causes, channel, linked, module, port, ports, read, short, standard, sub, wiring

from aifu_server.model.datatypes import parse_type
from aifu_server.model.errors import NotFound, Refused
from aifu_server.model.graph import Port, Signature
from aifu_server.model.linking import alone, find_port, find_typed_port, link

TEXT, SPEECH = "OSD-TXO-V1.5", "OSD-SPO-V1.5"


def test_nodes_come_in_running_order_and_names_match_loosely():
    graph = linked(short("SHOUT.loud -> Out", "tr_im.out-put -> shout.TEXT", "In -> trim.text", "in -> shout.suffix"))
    assert [node.signature.name for node in graph.nodes] == ["trim", "shout"]
    assert wiring(graph) == {
        "tr_im.text": ["In"],
        "SHOUT.text": ["tr_im.Output"],
        "SHOUT.suffix": ["In"],
        "Out": ["SHOUT.Loud"],
    }


def test_a_refusal_lists_every_cause_with_its_place_and_the_nearest_name():
    channels = ["A -> shuot.text", "A -> trim.txet", "route.Short -> nap.seconds", "nonsense", "nap.Output -> B"]
    with pytest.raises(Refused) as caught:
        linked(short(*channels))
    found = caught.value.extra["causes"]
    assert [cause.partition(". ")[0] for cause in found] == [
        'channels[3], line 7: A channel is text with one arrow, like "Text -> trim.text".',
        "channels[0], line 4: There is no module or workflow 'shuot'",
        "channels[1], line 5: 'trim' has no input 'txet'",
        "channels[2], line 6: 'route.Short' gives 'string', but 'nap.seconds' takes 'float64'",
        "channels[2], line 6: Nothing feeds the required input 'route.text'",
    ]
    assert "Did you mean 'shout'?" in found[1] and "Did you mean 'text'?" in found[2]
    assert all(cause in caught.value.detail for cause in found)


def test_a_library_may_say_why_a_name_cannot_be_used():
    class Broken(Shelf):
        def find(self, name, within):
            raise NotFound("it is in a file that failed to load")

    with pytest.raises(Refused, match="'trim' cannot be used: it is in a file that failed to load"):
        link(short("A -> trim.text"), Broken())


def test_a_thousand_causes_make_a_short_refusal():
    found = causes(short(*(f"A -> missing{n}.text" for n in range(1000))))
    assert len(found) == 51 and "950 more" in found[-1]


def test_one_input_cannot_feed_two_types():
    (cause,) = causes(short("A -> trim.text", "A -> nap.seconds"))
    assert cause.startswith("channels[1], line 5: 'A' gives 'string', but 'nap.seconds' takes 'float64'.")


def test_ports_of_the_short_form_take_after_the_modules():
    sound = Port("sound", parse_type("uint8[]"), media="audio/wav")
    facts = Port("Facts", parse_type("json"), schema={"type": "object"})
    graph = linked(
        short("B -> trim.text", "Sound -> hear.sound", "A -> route.text", "hear.Facts -> Out", "Sound -> Copy"),
        Signature("hear", (sound,), (facts,)),
    )
    assert graph.inputs == (*ports("B"), replace(sound, name="Sound"), ports("B A")[1])
    assert graph.outputs == (replace(facts, name="Out"), replace(sound, name="Copy"))


@pytest.mark.parametrize(
    ("channels", "optional"),
    [
        (["A -> shout.text", "B -> shout.suffix"], ["B"]),
        (["A -> shout.text", "A -> shout.suffix"], []),
        (["A -> trim.text", "B -> trim.text"], ["A", "B"]),
        (["A -> trim.text", "A -> trim.text"], []),
        (["A -> shout.text", "B -> trim.text", "trim.Output -> shout.text"], ["A"]),
        (["A -> Out"], []),
    ],
)
def test_an_input_is_optional_unless_something_required_has_no_other_source(channels, optional):
    assert [each.name for each in linked(short(*channels)).inputs if each.optional] == optional


def test_of_alternatives_the_workflows_input_is_first_and_the_rest_keep_their_order():
    graph = linked(short("A -> route.text", "route.Long -> trim.text", "route.Short -> trim.text", "B -> trim.text"))
    assert wiring(graph)["trim.text"] == ["B", "route.Long", "route.Short"]


def test_channels_by_type_and_number_reach_modules_named_by_instance_id():
    def end(owner, kind, number=None):
        return {"AIMName": owner, "DataType": kind, "PortNumber": number}

    asr, ttt = "1MMC-ASR-V2.5-I01", "MMC-TTT-V2.5"
    document = standard(
        Execution="Continuous",
        ExternalPorts=[port(None, "Input", SPEECH), port(None, "Input", TEXT), port(None, "Output", TEXT)],
        SubAIMs=[sub(asr), sub("/* id */", Header=ttt)],
        Topology=[
            channel(end("", SPEECH), end(asr, SPEECH)),
            channel(end(asr, TEXT), end(ttt, TEXT, 2)),
            channel(end("", TEXT), end(ttt, TEXT)),
            channel(end(ttt, TEXT), end("", TEXT)),
        ],
    )
    graph = linked(read(document))
    assert graph.continuous and wiring(graph) == {
        f"{asr}.input_speech": [f"{SPEECH}:1"],
        f"{ttt}.heard": [f"{asr}.OutputText"],
        f"{ttt}.typed": [f"{TEXT}:1"],
        f"{TEXT}:1": [f"{ttt}.Translated"],
    }


def test_a_label_finds_its_port_by_its_declared_type_or_by_the_other_end():
    document = standard(
        InternalTypes=[{"Name": "Count", "DataType": "int64"}],
        SubAIMs=[sub("measure", Name="m"), sub("repeat")],
        Topology=[channel("In", "m.Anything"), channel("m.Count", "repeat.Count"), channel("repeat.Result", "Out")],
    )
    more = module("measure", "n?:int64 text", "Text Length:int64"), module("repeat", "text? times:int64")
    assert wiring(linked(read(document), *more)) == {
        "m.text": ["In"],
        "repeat.times": ["m.Length"],
        "Out": ["repeat.Output"],
    }


def test_two_uses_of_one_module_are_told_apart_by_number():
    def document(number):
        second = {"AIMName": "trim", "AIMNumber": number}
        return standard(
            SubAIMs=[sub("trim"), sub("trim", AIMNumber=2)],
            Topology=[channel("In", "trim.text"), channel("trim.Output", second | {"PortName": "text"})],
        )

    assert wiring(linked(read(document(2)))) == {"trim.text": ["In"], "trim#2.text": ["trim.Output"]}
    assert not read(document(3)).faults and "none has the AIMNumber 3" in causes(read(document(3)))[0]


def test_a_declared_type_decides_the_bytes_and_the_value_is_converted():
    graph = linked(read(standard(ExternalPorts=[port("In", "Input", "byte[]"), port("Out", "Output", "uint8[]")])))
    assert graph.inputs[0].type.text == "uint8[]"
    assert graph.nodes[0].feeds[0][0].convert("é".encode()) == "é"
    assert graph.results[0][0].convert("é") == "é".encode()


def test_a_declared_type_that_cannot_fit_is_refused():
    (cause,) = causes(read(standard(ExternalPorts=[port("In", "Input", "int8"), port("Out", "Output")])))
    assert "Topology[0]" in cause and "'In' gives 'int8', but 'trim.text' takes 'string'" in cause


def declaration(*declared):
    return read({"Identifier": {"AIMName": "1MMC-TTT-V2.5-I01"}, "ExternalPorts": declared})


def test_a_description_without_sub_aims_declares_its_modules_ports_under_any_name():
    declared = declaration(port("First", "Input", TEXT), port("Second", "Input", TEXT), port("Out", "Output", TEXT))
    graph = linked(declared.renamed("trim"))
    assert graph.name == "trim" and all(each.optional for each in graph.inputs)
    assert wiring(graph) == {
        "1MMC-TTT-V2.5-I01.typed": ["First"],
        "1MMC-TTT-V2.5-I01.heard": ["Second"],
        "Out": ["1MMC-TTT-V2.5-I01.Translated"],
    }
    assert wiring(linked(short("A -> t.Second"), declared.renamed("t"))) == {"t.heard": ["A"]}


def test_a_declared_port_that_the_module_lacks_is_a_cause():
    assert "no input 'Count'" in causes(declaration(port("Count", "Input", "int8")))[0]
    assert "both mean one output" in causes(declaration(port("A", "Output", TEXT), port("B", "Output", TEXT)))[0]


@pytest.mark.parametrize(
    ("channels", "delayed"),
    [
        (["A -> chain.text", "chain.Output -> chain.earlier"], {"chain.earlier": ["~chain.Output"]}),
        (  # Both inputs are optional, and the file mentions the far module first.
            ["either.Output -> chain.earlier", "chain.Output -> either.left", "A -> chain.text"],
            {"chain.earlier": ["~either.Output"]},
        ),
        (  # The only optional input is on the way out.
            ["A -> pair.left", "pair.Output -> either.left", "either.Output -> pair.right"],
            {"either.left": ["~pair.Output"]},
        ),
        (  # An optional input that a cycle only feeds is not delayed.
            ["A -> shout.text", "A -> chain.text", "chain.Output -> shout.suffix", "chain.Output -> chain.earlier"],
            {"chain.earlier": ["~chain.Output"]},
        ),
    ],
)
def test_a_cycle_closes_at_an_optional_input_against_the_flow(channels, delayed):
    graph = linked(short(*channels))
    assert {target: feed for target, feed in wiring(graph).items() if feed[0][0] == "~"} == delayed
    assert graph.stateful


def test_every_cycle_without_an_optional_input_is_a_cause():
    channels = ["A -> trim.text", "trim.Output -> shout.text", "shout.Loud -> trim.text", "route.Long -> route.text"]
    found = " ".join(causes(short(*channels)))
    assert "'trim' -> 'shout' -> 'trim'" in found and "'route' -> 'route'" in found


def test_streams_set_the_scope_of_what_they_feed():
    graph = linked(
        short(
            *("A -> words.text", "words.Word -> letters.text", "letters.Word -> pair.left", "words.Word -> pair.right"),
            *("pair.Output -> join.items", "A -> join.items", "A -> join.separator"),
            *("join.Output -> Whole", "join.Output -> Either", "pair.Output -> Either"),
            letters="words",
        )
    )
    scopes = {node.label: node.scope for node in graph.nodes}
    assert scopes == {"words": (), "letters": (0,), "pair": (0, 1), "join": ()}
    assert [each.stream for each in graph.outputs] == [False, True]


def test_streams_that_cannot_be_paired_are_a_cause():
    both = ["A -> words.text", "A -> more.text"]
    (cause,) = causes(short(*both, "words.Word -> pair.left", "more.Word -> pair.right", more="words"))
    assert "'words' and 'more' meet in plain inputs of 'pair'" in cause
    (cause,) = causes(short(*both, "words.Word -> join.items", "more.Word -> join.separator", more="words"))
    assert "plain input 'separator' gets the stream of 'more'" in cause


def test_a_module_alone_is_a_workflow_with_its_own_port_names():
    graph = alone(module("words", "items* limit?", "Word", generator=True))
    assert wiring(graph) == {"words.items": ["items"], "words.limit": ["limit"], "Word": ["words.Word"]}
    assert [(each.optional, each.stream) for each in graph.inputs] == [(False, False), (True, False)]
    assert graph.outputs[0].stream and alone(MODULES[0]).name == "trim"


def test_a_port_is_found_by_its_exact_name_first():
    assert [find_port(ports("my_text MyText"), word) for word in ("MyText", "MY-TEXT", "text")] == [1, 0, None]


def test_a_port_is_found_by_either_type_of_a_pair_and_its_very_number():
    given = ports(f"a:{TEXT} b:{SPEECH} c:{TEXT} d:OSD-BSO-V1.5")
    asked = [("OSD-BTO-V1.5", 1), (TEXT, 2), (TEXT, 3), ("OSD-BSO-V1.5", 1), (SPEECH, 1), (SPEECH, 2), ("{", 1)]
    assert [find_typed_port(given, *each) for each in asked] == [0, 2, None, 3, 1, None, None]
