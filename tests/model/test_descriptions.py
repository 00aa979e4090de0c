import json

import pytest
from describing import channel, port, read, short, standard, sub

from aifu_server.model.descriptions import read_description

CLEAN = {
    "valid": True,
    "name": "flow",
    "inputs": ["In"],
    "outputs": ["Out"],
    "modules": ["trim"],
    "channels": 2,
    "defects": [],
}
TOML = 'name = "flow"\nchannels = [\n  "In -> trim.text",\n  "trim.Output -> Out",\n]\n'
JSON = json.dumps(standard(), indent=1)
OLD_PORTS = [
    {"Name": "In", "Direction": "InputOutput", "RecordType": "Text_t"},
    {"Name": "Out", "Direction": "OutputInput", "RecordType": "Text_t"},
]
OLD = {"ExternalPorts": None, "Ports": OLD_PORTS, "Types": [{"Name": "Text_t", "Type": "uint8[]"}]}
TOPOLOGY = standard()["Topology"]


def fields(description):
    return {key: value for key, value in description.report().items() if key != "warnings"}


def shouted(value):
    if isinstance(value, dict):
        return {key.upper(): each.lower() if key == "Direction" else shouted(each) for key, each in value.items()}
    return list(map(shouted, value)) if isinstance(value, list) else value


SHAPES = {
    "V1": standard(**OLD, Identifier={"Specification": {"AIM": "flow"}}),
    "V2": standard(**OLD, Identifier={"AIM": {"const": "flow"}}, SubAIMs=[sub("MMC-TRM-V1.0", Name="trim")]),
    "AIM as a string": standard(Identifier={"AIM": "flow"}),
    "transitional": standard(
        **OLD, Topology=[{"OutputInput": c["Output"], "InputOutput": c["Input"]} for c in TOPOLOGY]
    ),
    "V3 by name": standard(),
    "V3 by type": standard(
        Identifier={"AIMName": "/* name */"},
        Header="flow",
        Topology=[
            channel({"DataType": "string"}, {"AIMName": "trim", "DataType": "string"}),
            channel({"AIMName": "trim", "DataType": "string"}, {"AIMName": "", "DataType": "string", "PortNumber": 7}),
        ],
    ),
    "backwards": standard(Topology=[{"Output": c["Input"], "Input": c["Output"]} for c in TOPOLOGY]),
    "with placeholders": standard(
        ExternalPorts=[port(" /* name */ ", "?"), *standard()["ExternalPorts"]],
        SubAIMs=[sub("/* id */", Name="/* name */"), sub("trim")],
        Topology=[channel("/* port */", "nobody.x"), *TOPOLOGY],
    ),
    "in capitals": shouted(standard()),
    "short JSON": {"Name": "flow", "CHANNELS": ["In->trim.text", " TRIM.Output → Out "]},
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_reads_alike(shape):
    assert fields(read(SHAPES[shape])) == CLEAN


@pytest.mark.parametrize("text", [TOML, JSON], ids=["toml", "json"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_reads_alike_however_it_was_saved(text, encoding, newline):
    assert fields(read_description(text.replace("\n", newline).encode(encoding))) == CLEAN


DEFECTS = [
    ("no-name", "Identifier", standard(Identifier={"AIMName": "/* name */"})),
    ("no-ports", "ExternalPorts", standard(ExternalPorts=[], Ports=OLD_PORTS, SubAIMs=None, Topology=None)),
    ("bad-port", "Ports[2]", standard(**OLD | {"Ports": [*OLD_PORTS, port("X", "Sideways")]})),
    ("bad-port", "Ports[2]", standard(**OLD | {"Ports": [*OLD_PORTS, port("X", "Input", ["/* type */"])]})),
    ("bad-port", "Ports[2]", standard(**OLD | {"Ports": [*OLD_PORTS, "X"]})),
    ("duplicate-port", "Ports[2]", standard(**OLD | {"Ports": [*OLD_PORTS, port("In", "Input")]})),
    ("duplicate-module", "SubAIMs[1]", standard(SubAIMs=[sub("trim"), sub("trim", AIMNumber=1)])),
    ("no-channels", "SubAIMs", standard(Topology=[])),
    ("bad-channel", "Topology[2]", standard(Topology=[*TOPOLOGY, {"Output": {"PortName": "In"}}])),
    ("bad-channel", "Topology[0].Input", standard(Topology=[channel("In", "trim.")])),
    ("unknown-boundary-port", "Topology[0].Output", standard(Topology=[channel("in", "trim.text")])),
    ("unknown-module", "Topology[0].Input", standard(Topology=[channel("In", "Trim.text")])),
    ("unknown-key", "nmae", {"nmae": "x", "channels": ["A -> B"]}),
    ("bad-value", "name", {"name": 5, "channels": ["A -> B"]}),
    ("bad-value", "modules.a", {"modules": {"a": {"b": "trim"}}, "channels": ["A -> B"]}),
    ("duplicate-module", "modules.A_", {"modules": {"a": "trim", "A_": "trim"}, "channels": ["A -> B"]}),
    ("bad-channel", "channels[1]", {"channels": ["A -> B", "A -> trim.text -> B"]}),
    ("bad-channel", "channels[0]", {"channels": ["A -> trim."]}),
    ("no-channels", "channels", {"channels": []}),
    ("no-ports", "channels", {"channels": ["trim.Output -> shout.text"]}),
]


@pytest.mark.parametrize(("code", "place", "document"), DEFECTS)
def test_each_defect_is_found_with_its_place(code, place, document):
    description = read(document)
    assert [(fault.code, fault.place) for fault in description.faults] == [(code, place)]
    assert (description.report()["valid"], description.report()["defects"]) == (False, [code])


def test_a_fault_gives_its_line_and_the_nearest_name():
    document = standard(Topology=[TOPOLOGY[0], channel("tirm.Output", "Out")])
    line = json.dumps(document, indent=1).split('"tirm"')[0].count("\n")
    assert list(map(str, read(document).faults)) == [
        f"Topology[1].Output, line {line}: No sub-AIM is called 'tirm'. Did you mean 'trim'?"
    ]


def test_lines_are_found_in_toml_past_comments_and_long_strings():
    text = 'description = """a [\n" ]"""\n# "x", [\nchannels = [\n"A -> B", # ]\n\n\'oops\']\n[modules]\n\n"a.b" = 5\n'
    assert {(f.place, f.line) for f in read_description(text.encode()).faults} == {
        ("channels[1]", 7),
        ("modules.a.b", 10),
    }


def test_a_mistyped_key_of_the_short_form_gets_the_nearest_one():
    fault = read_description(TOML.replace("channels", "chanels").encode()).faults[0]
    assert str(fault) == "chanels, line 2: The key 'chanels' is unknown. Did you mean 'channels'?"


@pytest.mark.parametrize(
    ("text", "name", "line", "cause"),
    [
        ('{\n"a": [1,\n]}', "", 2, "trailing comma"),
        ('{\n"a": 1,\n\n}', "", 2, "trailing comma"),
        ('{\n// why\n"a": 1}', "", 2, "comment"),
        ("/* why */ {}", "", 1, "comment"),
        ('{\n"a": \u201cb\u201d}', "", 2, "curly"),
        ("{\n'a': 1}", "", 2, "single"),
        ('{\n"a": NaN}', "", 2, "NaN"),
        ("{} {}", "", 1, "Extra data"),
        ("[1]", "", 1, "neither"),
        ("```json\n{}\n```", "", 1, "code fence"),
        ('name =\u00a0"b"', "a.toml", 1, "U+00A0"),
        ("[{}]", "", 1, "one JSON object"),
        ("", "", 1, "empty"),
        ("a = 1", "a.json", 1, "neither"),
        ("# nothing", "a.toml", 1, "empty"),
        ("\nname = \u201cb\u201d", "a.toml", 2, "curly"),
        ("\n// why", "a.toml", 2, "starts with #"),
        ('channels = [\n"A -> B"', "a.toml", 2, "Unclosed array"),
    ],
)
def test_a_slip_of_syntax_gets_its_line_and_cause(text, name, line, cause):
    description = read_description(text.encode(), file_name=name)
    (fault,) = description.faults
    assert fault.line == line and cause in fault.message
    defect = "not-toml" if name == "a.toml" else "not-json"
    empty = {"name": "", "inputs": [], "outputs": [], "modules": [], "channels": 0}
    assert fields(description) == {"valid": False, "defects": [defect], **empty}


def test_bytes_in_another_encoding_get_their_line():
    (fault,) = read_description('{\n"a": "é"}'.encode("latin-1")).faults
    assert fault.code == "not-json" and "Line 2" in fault.message


def test_half_a_surrogate_pair_does_not_reach_the_graph():
    assert read(standard(Description="a\ud800b")).summary == "a?b"


def test_ports_without_names_are_listed_by_type_and_number():
    listed = [
        port(None, "Input", ["AAA-BBB-V1.0", "AAA-CCC-V1.0"]),
        port("Named", "Input", "AAA-BBB-V1.0"),
        port("", "Input", "AAA-BBB-V1.0", PortNumber=True),
        port(None, "Input", "AAA-BBB-V1.0", PortNumber=9),
        port(None, "Output", "AAA-BBB-V1.0"),
    ]
    report = read(standard(ExternalPorts=listed, SubAIMs=None, Topology=None)).report()
    assert report["inputs"] == ["AAA-BBB-V1.0:1", "Named", "AAA-BBB-V1.0:3", "AAA-BBB-V1.0:9"]
    assert report["outputs"] == ["AAA-BBB-V1.0:1"]


@pytest.mark.parametrize(("number", "valid"), [(None, True), (2, True), (3, False)])
def test_among_several_ports_of_a_type_the_number_must_match(number, valid):
    document = standard(
        ExternalPorts=[port("A", "Input"), port("B", "Input")],
        Topology=[channel({"DataType": "string", "PortNumber": number}, "trim.text")],
    )
    assert read(document).report()["valid"] is valid


def test_of_duplicate_keys_the_last_wins_in_any_case():
    text = '{"Header": "a", "HEADER": "b", "Header": "c"}'
    assert read_description(text.encode()).name == "c"


@pytest.mark.parametrize(
    ("code", "data"),
    [
        ("byte-order-mark", JSON.encode("utf-8-sig")),
        ("duplicate-key", JSON.replace("{", '{"Header": "", "Header": "",', 1).encode()),
        ("placeholder", SHAPES["with placeholders"]),
        ("reversed", SHAPES["backwards"]),
        ("unknown-key", standard(Colour="red")),
        ("opaque-type", standard(ExternalPorts=[port("In", "Input", "uint[8]"), port("Out", "Output")])),
        ("unconnected", standard(Topology=TOPOLOGY[:1])),
        ("unconnected", standard(SubAIMs=[sub("trim"), sub("trim", AIMNumber=2)])),
        ("unconnected", {"channels": ["A -> B"], "modules": {"spare": "trim"}}),
        ("fan-in", standard(Topology=[*TOPOLOGY, channel("In", "Out")])),
        ("cycle", standard(Topology=[*TOPOLOGY, channel("trim.Output", "trim.earlier")])),
    ],
)
def test_what_is_only_a_warning_leaves_the_file_valid(code, data):
    description = read_description(data) if isinstance(data, bytes) else read(data)
    assert not description.faults and {warning.code for warning in description.warnings} == {code}


def test_a_module_name_may_contain_dots():
    assert short("In -> MMC-ASR-V2.5.InputSpeech").report()["modules"] == ["MMC-ASR-V2.5"]


TOO_LARGE = {
    "JSON nesting": '{"a":' * 65 + "1" + "}" * 65,
    "far more JSON nesting": '{"a":' + "[" * 100_000,
    "TOML nesting": "a = " + "[" * 100_000,
    "dotted key": "name = 1\n" + "a." * 100_000 + "a = 1",
    "TOML values": "a = [" + "1," * 200_000 + "]",
    "aliases": json.dumps(
        standard(
            Types=[{"Name": "T", "Type": "{" + "int8;" * 700 + "}"}],
            ExternalPorts=[port(None, "Input", f"T[{n + 1}]") for n in range(200)],
        )
    ),
    "sub-AIMs": json.dumps(standard(SubAIMs=[sub(f"m{n}") for n in range(1001)])),
    "modules": json.dumps({"channels": [f"A -> m{n}.text" for n in range(1001)]}),
    "channels": json.dumps({"channels": ["A -> B"] * 10_001}),
    "ports": json.dumps({"channels": [f"A -> B{n}" for n in range(4000)]}),
    "name": json.dumps({"channels": ["A -> " + "B" * 257]}),
}


@pytest.mark.parametrize("what", TOO_LARGE)
def test_a_file_past_a_limit_is_refused(what):
    assert read_description(TOO_LARGE[what].encode()).report()["defects"] == ["too-large"]


def test_a_file_at_the_limit_of_nesting_is_read():
    assert fields(read(standard(DataXMData=json.loads("[" * 63 + "]" * 63)))) == CLEAN


def test_a_flood_of_one_fault_is_cut_short_and_hides_no_other():
    description = read(standard(ExternalPorts=[5] * 3000, Topology=[channel("a.b", "trim.text")]))
    assert description.report()["defects"] == ["bad-port", "no-ports", "unknown-module"]
    assert len(description.faults) < 60 and "2,950 more" in str(description.faults[-1])
