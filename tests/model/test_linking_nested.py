import pytest
from describing import causes, channel, linked, port, read, short, standard, sub, wiring

POLISH = short("Text -> trim.text", "trim.Output -> shout.text", "shout.Loud -> Result", name="polish")
THROUGH = short("In -> Out", name="through")


def test_a_workflow_inside_a_workflow_is_flattened():
    graph = linked(short("A -> polish.Text", "polish.Result -> b.Text", "b.Result -> B", b="polish"), POLISH)
    assert wiring(graph) == {
        "polish/trim.text": ["A"],
        "polish/shout.text": ["polish/trim.Output"],
        "b/trim.text": ["polish/shout.Loud"],
        "b/shout.text": ["b/trim.Output"],
        "B": ["b/shout.Loud"],
    }


def test_alternatives_keep_their_rank_through_nesting():
    inner = short("X -> trim.text", "trim.Output -> shout.text", "Y -> shout.text", name="inner")
    outer = short("A -> route.text", "route.Long -> inner.X", "route.Short -> inner.Y", "B -> inner.Y")
    assert wiring(linked(outer, inner))["inner/shout.text"] == ["B", "route.Short", "inner/trim.Output"]


def test_a_workflow_may_use_the_module_of_its_own_name():
    own = short("A -> trim.text", "trim.Output -> B", name="trim")
    assert wiring(linked(own, own)) == {"trim.text": ["A"], "B": ["trim.Output"]}


def test_a_workflow_that_contains_itself_is_refused():
    first, second = short("A -> second.A", name="first"), short("A -> first.A", name="second")
    (cause,) = causes(first, first, second)
    assert cause.startswith("In the workflow 'second': channels[0]") and "'first' would contain itself" in cause


def test_a_cause_inside_a_nested_workflow_is_told_once():
    inner = short("A -> trim.txet", name="inner")
    (cause,) = causes(short("A -> inner.A", "A -> again.A", again="inner"), inner)
    assert cause.startswith("In the workflow 'inner'") and "txet" in cause


def test_a_nested_input_that_a_module_needs_must_be_fed():
    assert "'polish.Text'" in causes(short("polish.Result -> B"), POLISH)[0]


def test_modules_behind_an_optional_input_that_is_left_unconnected_are_left_out():
    inner = standard(
        ExternalPorts=[port(name, "Input", IsOptional=True) for name in ("Raw", "Clean")] + [port("Out", "Output")],
        SubAIMs=[sub("trim"), sub("route"), sub("shout")],
        Topology=[
            *(channel("Raw", "trim.text"), channel("trim.Output", "route.text"), channel("route.Long", "shout.text")),
            *(channel("Clean", "shout.text"), channel("shout.Loud", "Out")),
        ],
    )
    graph = linked(short("A -> flow.Clean", "flow.Out -> B", name="outer"), read(inner))
    assert len(graph.nodes) == 1 and wiring(graph) == {"flow/shout.text": ["A"], "B": ["flow/shout.Loud"]}


def test_converters_are_composed_through_a_nested_declared_type():
    inner = read(standard(ExternalPorts=[port("In", "Input", "uint8[]"), port("Out", "Output", "uint8[]")]))
    graph = linked(short("A -> shout.text", "shout.Loud -> flow.In", "flow.Out -> echo.data", name="outer"), inner)
    assert [node.feeds[0][0].convert("é") for node in graph.nodes[1:]] == ["é", "é".encode()]


def test_a_channel_without_modules_carries_text_or_whatever_the_outer_workflow_gives_it():
    assert linked(THROUGH).inputs[0].type.text == "string"
    graph = linked(short("A -> through.In", "through.Out -> nap.seconds"), THROUGH)
    assert graph.inputs[0].type.text == "float64" and wiring(graph) == {"nap.seconds": ["A"]}
    (cause,) = causes(short("A -> trim.text", "trim.Output -> through.In", "through.Out -> nap.seconds"), THROUGH)
    assert "'trim.Output' gives 'string', but 'nap.seconds' takes 'float64'" in cause


def test_a_circle_without_any_module_is_refused():
    assert "without meeting a module" in causes(short("through.Out -> through.In", "through.Out -> B"), THROUGH)[0]


def tower(base, levels, channels):
    made = [base.renamed("w0")]
    for level in range(1, levels + 1):
        made.append(short(*channels, name=f"w{level}", a=f"w{level - 1}", b=f"w{level - 1}"))
    return [made[-1], *made]


ONE = short("In -> trim.text", "trim.Output -> Out")
IN_A_ROW = ["In -> a.In", "a.Out -> b.In", "b.Out -> Out"]


def test_nesting_may_be_deeper_than_pythons_stack():
    (node,) = linked(*tower(ONE, 1100, ["In -> a.In", "a.Out -> Out"])).nodes
    assert node.label.endswith("a/trim") and len(node.label) <= 256


def test_nesting_cannot_multiply_modules():
    assert len(linked(*tower(ONE, 9, IN_A_ROW)).nodes) == 512
    (cause,) = causes(*tower(ONE, 60, IN_A_ROW))
    assert "1,024 modules" in cause


@pytest.mark.parametrize("channels", [IN_A_ROW, ["In -> a.In", "In -> b.In", "a.Out -> Out", "b.Out -> Out"]])
def test_nesting_without_modules_does_not_grow(channels):
    assert wiring(linked(*tower(THROUGH, 60, channels))) == {"Out": ["In"]}


def test_nesting_cannot_multiply_channels():
    def wide(size):
        channels = [(f"A{n} -> through.In", f"through.Out -> B{n}") for n in range(size)]
        return short(*(each for pair in channels for each in pair))

    assert "10,201 channels" in causes(wide(101), THROUGH)[0]
    assert "too large" in causes(wide(2000), THROUGH)[0]


def test_nesting_cannot_multiply_a_large_schema():
    inner = read(standard(ExternalPorts=[port("In", "Input"), port("Out", "Output", Schema={"title": "x" * 60_000})]))
    outer = short("A -> flow.In", *(f"flow.Out -> B{n}" for n in range(200)), name="outer")
    assert "too large" in causes(outer, inner)[0]
