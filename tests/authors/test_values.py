import json

import pytest
from harness import ok

from aifu_server.cli import main

CLIP = ("Text -> clip.text", "clip.Output -> Output")
EXTEND = ("Text -> extend.text", "extend.Output -> Output")
GOOD = {"extend.start": ["s"], "extend.day": "2020-02-03"}


def output(server, workflow, **inputs):
    return ok(server.run(workflow, **inputs)).json()["outputs"].get("Output")


def test_a_value_comes_after_the_channels_and_the_values_of_enclosing_workflows(authors, upload):
    assert [output(authors, "brief", Text="abcdef", **more) for more in ({}, {"Limit": 5})] == ["abc", "abcde"]
    uses = ("Text -> brief.Text", "Text -> again.Text", "brief.Output -> Output", "again.Output -> Other")
    ok(upload("both", *uses, modules={"again": "brief"}, values={"again.Limit": 1}))
    exported = ok(authors.http.get("/aifu/v1/workflows/both")).json()
    ok(authors.http.post(f"{authors.controller()}/Upload", json={"name": "copy", "description": exported}))
    for name in ("both", "copy"):
        assert ok(authors.run(name, Text="abcdef")).json()["outputs"] == {"Output": "abc", "Other": "a"}


def test_a_value_makes_an_input_optional_and_holds_for_each_item_of_a_stream(authors, upload):
    channels = ("Text -> words.text", "words.Output -> shout.text", "shout.Loud -> Output")
    ok(upload("each", *channels, values={"words.text": "a b", "shout.suffix": "!"}))
    assert (output(authors, "each"), output(authors, "each", Text="c")) == (["A!", "B!"], ["C!"])


def test_a_module_cannot_change_its_value_and_toml_dates_do(authors):
    text = f"channels = {json.dumps(EXTEND)}\n[values]\nextend.start = ['s']\n'extend.day' = 2020-02-03"
    ok(authors.http.post(f"{authors.controller()}/Upload", json={"name": "fresh", "description": text}))
    assert [output(authors, "fresh", Text=text) for text in "ab"] == ["s/a 2020", "s/b 2020"]


def test_a_value_takes_the_form_of_a_nested_workflows_declared_port(authors, upload):
    described = ok(authors.http.get("/aifu/v1/workflows/shout")).json()
    described["ExternalPorts"][1] |= {"DataType": "uint8[]", "Schema": None}
    ok(authors.http.post(f"{authors.controller()}/Upload", json={"name": "bytes", "description": described}))
    ok(upload("coded", "Text -> bytes.text", "bytes.Loud -> Output", values={"bytes.suffix": "IQ=="}))
    assert output(authors, "coded", Text="a") == "A!"


@pytest.mark.parametrize(
    ("channels", "values", "named"),
    [
        (CLIP, {"clip.limit": "two"}, "'clip.limit' does not fit"),
        (CLIP, {"clip.limit": 101}, "'clip.limit' does not fit"),
        (CLIP, {"clip.limit": None}, "'clip.limit' does not fit"),
        (CLIP, {"clip.limt": 1}, "Did you mean 'limit'"),
        (CLIP, {"clpi.limit": 1}, "Did you mean 'clip'"),
        (CLIP, {"limit": 1}, "'limit' is not module.port"),
        (CLIP, {"clip.limit": 1, "Clip.Limit": 2}, "two values"),
        (CLIP, ["clip.limit"], "title.limit"),
        (EXTEND, GOOD | {"extend.case": "title"}, "'extend.case' does not fit"),
        (EXTEND, GOOD | {"extend.day": "soon"}, "'extend.day' does not fit"),
        (["join.Output -> Output"], {"join.items": "a"}, "iterator"),
        (["hold.Output -> Output"], {"hold.handle": "gASV"}, "has no JSON form"),
    ],
)
def test_a_wrong_value_is_refused_by_name(authors, upload, channels, values, named):
    assert named in ok(upload("wrong", *channels, values=values), 422).json()["detail"]
    ok(authors.http.get("/aifu/v1/workflows/wrong"), 404)


@pytest.mark.parametrize(
    ("channels", "warned"),
    [
        (["T -> route.text", "route.Short -> Out", "route.Long -> shout.text", "shout.Loud -> Out"], None),
        (["T -> route.text", "route.Short -> clip.text", "route.Long -> clip.text", "clip.Output -> Out"], None),
        (["T -> split.text", "split.Head -> join.items", "split.Tail -> join.items", "join.Output -> Out"], None),
        (["T -> split.text", "split.Head -> Out", "split.Tail -> Out"], "alternatives"),
        (["T -> route.text", "route.Long -> Out", "route.Long -> shout.text", "shout.Loud -> Out"], "alternatives"),
        ([*CLIP, "10 -> clip.limit"], "'10' names an input"),
        ([*CLIP, "Text -> shout.text"], "No channel takes an output of 'shout'"),
    ],
)
def test_check_and_upload_give_the_same_warnings(authors, upload, channels, warned, tmp_path, capsys):
    warnings = ok(upload("warned", *channels)).json()["warnings"]
    assert [warned in each for each in warnings] == ([True] if warned else [])
    (tmp_path / "warned.json").write_text(json.dumps({"channels": channels}))
    assert main(["check", str(tmp_path / "warned.json"), "--json", "--home", str(authors.home)]) == 0
    assert json.loads(capsys.readouterr().out)["warnings"] == warnings


def test_a_required_input_that_nothing_feeds_is_a_warning_where_it_is_no_error(authors, upload, tmp_path, capsys):
    described = ok(authors.http.get("/aifu/v1/workflows/shout")).json()
    (tmp_path / "cut.json").write_text(json.dumps(described | {"Topology": described["Topology"][1:]}))
    assert main(["check", str(tmp_path / "cut.json"), "--home", str(authors.home)]) == 0
    assert "Nothing feeds the required input 'shout.text'" in capsys.readouterr().out
    described["ExternalPorts"][0]["IsOptional"] = True
    ok(authors.http.post(f"{authors.controller()}/Upload", json={"name": "lax", "description": described}))
    assert "'lax/shout.text'" in ok(upload("forgot", *CLIP, "lax.Loud -> Loud")).json()["warnings"][0]
