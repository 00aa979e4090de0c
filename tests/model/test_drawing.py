from itertools import combinations
from xml.etree import ElementTree

from describing import channel, linked, module, port, read, short, standard, sub

from aifu_server.model.drawing import mermaid, svg
from aifu_server.model.linking import preview

CHANNELS = ["Text -> words.text", "words.Word -> sum.text", "sum.Output -> sum.earlier", "sum.Output -> Out"]
NASTY = '<script>"&]|`#\u2028'


def elements(graph, tag="*"):
    return ElementTree.fromstring(svg(graph)).findall(f".//{{*}}{tag}")


def test_mermaid_shows_ports_modules_streams_and_cycles():
    assert [line.strip() for line in mermaid(linked(short(*CHANNELS, sum="chain"))).splitlines()] == [
        "flowchart LR",
        'in0(["Text<br>string"])',
        'm0["words"]',
        'm1["sum<br>chain"]',
        'out0(["Out<br>string"])',
        'in0 -->|"text"| m0',
        'm0 ==>|"Word → text"| m1',
        'm1 -.->|"Output → earlier"| m1',
        'm1 ==>|"Output"| out0',
    ]


def test_the_svg_has_a_line_for_each_channel_and_marks_the_delayed_one():
    graph = linked(short(*CHANNELS, sum="chain"))
    lines = [path for path in elements(graph, "path") if path.get("fill") == "none"]
    assert sorted("stroke-dasharray" in line.attrib for line in lines) == [False, False, False, True]
    assert {"Text", "words", "sum", "chain", "earlier", "Out"} <= {each.text for each in elements(graph, "text")}


def test_boxes_lie_inside_the_picture_and_never_overlap():
    channels = [each for n in range(6) for each in (f"A{n % 2} -> m{n}.text", f"m{n}.Loud -> pair.left")]
    graph = linked(short(*channels, "A0 -> pair.right", "pair.Output -> B", **{f"m{n}": "shout" for n in range(6)}))
    root = ElementTree.fromstring(svg(graph))
    boxes = [[float(each.get(key)) for key in ("x", "y", "width", "height")] for each in elements(graph, "rect")]
    assert len(boxes) == 10
    for x, y, width, height in boxes:
        assert 0 < x < x + width < float(root.get("width")) and 0 < y < y + height < float(root.get("height"))
    for a, b in combinations(boxes, 2):
        assert any(a[axis] + a[axis + 2] < b[axis] or b[axis] + b[axis + 2] < a[axis] for axis in (0, 1))


def test_users_text_stays_text():
    document = standard(
        Identifier={"AIMName": NASTY},
        ExternalPorts=[port(NASTY, "Input", NASTY + "\0")],
        SubAIMs=[sub("odd", Name=NASTY)],
        Topology=[channel(NASTY, f"{NASTY}.text")],
    )
    graph = linked(read(document), module("odd", "text"))
    assert {each.tag.rpartition("}")[2] for each in elements(graph)} == {"title", "path", "rect", "text"}
    assert not any("style" in each.attrib for each in elements(graph))
    assert NASTY[:-1] + " " in [each.text for each in elements(graph, "text")]
    assert "#60;script#62;#34;#38;#93;#124;#96;#35; " in mermaid(graph) and "<script" not in mermaid(graph)


def test_mermaid_escapes_only_the_underscores_that_would_mean_emphasis():
    assert '"#95;my_text#95;<br>string"' in mermaid(linked(short("_my_text_ -> trim.text")))


def test_a_standard_file_is_previewed_without_its_modules():
    typed = {"AIMName": "b", "DataType": "int8", "PortNumber": 2}
    document = standard(
        SubAIMs=[sub("ABC-DEF-V1.0", Name="a"), sub("ABC-DEF-V1.0", Name="b")],
        Topology=[channel("In", "a.x"), channel("a.y", typed), channel("b.z", "a.w"), channel("b.z", "Out")],
    )
    picture = mermaid(preview(read(document)))
    assert 'm0 -->|"y → int8#58;2"| m1' in picture and 'm1 -.->|"z → w"| m0' in picture
