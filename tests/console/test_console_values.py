"""The console sends what was typed, and shows what came back."""

import base64
import json
import re

import pytest
from browsing import GIF, MARKUP, choose
from harness import ok

pytestmark = pytest.mark.slow


def test_what_is_typed_beside_a_file_arrives_as_it_was_typed(console):
    console.refusals = {400}
    console.visit("workflows", "caption")
    choose(console.field("data"), b"12345", 'a "b\\ \N{SNOWMAN}.txt')
    text = f"{MARKUP}\n\N{SNOWMAN}"
    console.send("Run once", text=text)
    console.sees("Done", console.result("Run 1"))
    assert console.output("Output", "Run 1").text_content() == f"5 {text}"

    console.visit("workflows", "filed")
    console.is_at("filed")
    choose(console.field("data"), b"")
    console.send("Run once", words='["a", 1]')
    console.expect(console.field("words")).to_have_accessible_description(re.compile("expected a string"))
    console.button("As JSON").click()
    console.send("Run once", words='["a"]', more='["aGk="]')
    console.sees("(['a'], [b'hi'])", console.result("Run 2"))


def test_a_file_that_has_changed_since_it_was_chosen_is_named(console, tmp_path):
    (file := tmp_path / "notes.txt").write_text("12345")
    console.visit("workflows", "same")
    console.field("data").set_input_files(file)
    console.send("Run once")
    console.sees("5 bytes", console.result("Run 1"))
    file.unlink()
    console.send("Run once")
    console.sees("notes.txt cannot be read, or has changed", console.result("Run 2"))


def test_numbers_keep_their_sign_and_their_digits_and_differ_from_texts(console):
    console.visit("workflows", "extremes")
    console.send("Run once", big=str(2**53), share="-0.0")
    console.expect(console.output("Seen", "Run 1")).to_have_text("-0.0")
    console.sees(f"from {2**53} to {2**53 + 1}", console.output("Grid", "Run 1"))
    console.expect(console.output("Digits", "Run 1")).to_have_text(f'"{2**53}"')
    console.send("Run once", share=str(10**30))
    console.expect(console.output("Seen", "Run 2")).to_have_text("1e+30")


def test_a_models_aliases_unions_and_nulls_have_their_own_fields_and_faults(console):
    console.refusals = {422}
    console.visit("workflows", "register")
    console.send("Run once", **{"full name": "B52", "zip.code": "7"})
    console.expect(console.field("full name")).to_have_accessible_description(re.compile("pattern[^;]*$"))
    console.expect(console.field("zip.code")).to_have_accessible_description(re.compile("multiple of 5"))
    console.field("size").select_option("null")
    console.button("Use skeleton").last.click()
    console.send("Run once", **{"full name": "B", "zip.code": "5"})
    console.sees("('cat', None, Address(town=''))", console.result("Run 2"))


def test_images_are_shown_inside_dicts_and_tuples(console):
    picture = base64.b64encode(GIF).decode()
    console.visit("workflows", "shelve")
    console.send("Run once", named=json.dumps({"a": picture}), pair=json.dumps(["text", picture]))
    console.expect(console.result("Run 1").locator("img")).to_have_count(2)
    console.expect(console.result("Run 1").get_by_text("text", exact=True)).to_be_visible()


def test_a_chat_goes_on_in_a_session_whose_key_is_in_any_script(site, console):
    key = "\N{GREEK SMALL LETTER OMEGA}\N{SNOWMAN}"
    first = site.http.post("/aifu/v1/run/Parrot", content="a", headers={"AIFU-Session": key.encode()})
    assert first.status_code == 200
    console.page.evaluate("(key) => { location.hash = `/chat/Parrot?session=${key}` }", key)
    console.send(Message="b")
    console.expect(console.page.locator(".reply")).to_have_text(["ab"])


def test_a_page_that_is_older_than_its_workflows_ports_sends_nothing(site, console):
    ok(site.upload("changing", "A -> strip.text", "strip.Output -> B"))
    console.visit("workflows", "changing")
    console.is_at("changing")
    ok(site.upload("changing", "A -> same.data", "same.Output -> B"))
    console.send("Run once", A="abcd")
    console.sees("ports have changed", console.result("Run 1"))
    console.send("Submit as a job")
    console.sees("ports have changed", console.region("Input"))


def test_a_tensors_skeleton_is_a_tensor(console):
    console.visit("workflows", "measured")
    choose(console.field("file"), b"")
    console.send("Run once")
    console.sees("Shape 1, from 0 to 0", console.output("Same", "Run 1"))
