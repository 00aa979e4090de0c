"""The console as a playground: forms, media, chat, traces and code to copy."""

import ast
import io
import json
import os
import subprocess
import sys
import wave

import numpy as np
import pytest
from browsing import GIF, MARKUP, choose, downloaded, measure

pytestmark = pytest.mark.slow


def test_a_form_has_choices_defaults_bounds_and_descriptions(console):
    console.visit("workflows", "tune")
    console.expect(console.field("pace").get_by_role("option")).to_have_text(["(default: fast)", "slow", "fast"])
    console.expect(console.field("tries")).to_have_accessible_description(
        "int64 · at most 5 · optional How often to try."
    )
    console.send("Run once", small="300")
    console.sees("It must be at most 127.")
    console.send("Run once", small="-128")
    console.sees("(-128, 'fast', 3)", console.result("Run 1"))


def test_images_go_into_lists_and_records_and_arrays_show_their_shape(console):
    console.visit("workflows", "album")
    choose(console.field("picture"), GIF)
    drop = """(field, bytes) => {
        const dataTransfer = new DataTransfer();
        for (const name of "ab") dataTransfer.items.add(new File([new Uint8Array(bytes)], name));
        field.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
    }"""
    console.field("more").evaluate(drop, list(GIF))
    console.send("Run once", title="Cover")
    pictures = console.output("Photos", "Run 1").locator("img")
    console.expect(pictures).to_have_count(3)
    assert measure(pictures.last, "naturalWidth") == 1
    console.sees("Shape 2 \N{MULTIPLICATION SIGN} 3, from 1 to 6", console.output("Grid", "Run 1"))


def test_a_tensor_comes_from_a_file_and_one_that_json_cannot_hold_is_downloaded(console):
    def choose_array(array):
        np.save(file := io.BytesIO(), array)
        choose(console.field("array"), file.getvalue(), "array.npy")

    console.visit("workflows", "measured")
    console.button("As a .npy file").click()
    choose_array(np.zeros((2, 1, 4)))
    choose(console.field("file"), b"{}", "notes.json")
    console.send("Run once")
    console.sees("Shape 2 \N{MULTIPLICATION SIGN} 1 \N{MULTIPLICATION SIGN} 4", console.output("Same", "Run 1"))
    console.sees(".json", console.output("Suffix", "Run 1"))
    choose_array(np.array([np.nan]))
    console.send("Submit as a job")
    with console.page.expect_download() as saving:
        console.button("Download Same").click()
    assert np.isnan(np.load(saving.value.path())).tolist() == [True]


def test_speech_is_recorded_as_a_wav_file_and_only_for_a_port_that_takes_one(console):
    console.visit("workflows", "heard")
    console.expect(console.field("photo")).to_be_visible()
    console.expect(console.button("Record")).to_have_count(1)
    console.button("Record").click()
    console.expect(console.button("Stop recording")).to_be_visible()
    console.page.wait_for_timeout(700)  # the recording's length
    console.button("Stop recording").click()
    console.sees("recording.wav")
    console.send("Run once")
    with wave.open(io.BytesIO(downloaded(console, console.result("Run 1"))[1])) as sound:
        assert (sound.getframerate(), sound.getnchannels()) == (16_000, 1)
        assert sound.getnframes() > 1000


def test_a_chat_keeps_its_state_and_its_messages_until_its_session_is_ended(console):
    console.visit("workflows", "Parrot")
    console.button("Chat").click()
    replies = console.page.locator(".reply")
    console.send(Message="ab")
    console.sees("Done")
    console.page.reload()
    console.field("Message").fill("c")
    console.field("Message").press("Enter")
    console.sees("Done")
    console.expect(replies).to_have_text(["ab", "abc"])
    console.visit("workflows", "Parrot")
    console.page.reload()
    console.button("Chat").click()
    console.expect(console.page.locator(".said, .reply")).to_have_text(["ab", "ab", "c", "abc"])
    console.button("End the session").click()
    console.confirm("End")
    console.expect(replies).to_have_count(0)
    console.send(Message="d")
    console.sees("Done")
    console.page.reload()
    console.expect(replies).to_have_text(["d"])


def test_a_trace_is_drawn_on_the_graph(console):
    console.refusals = {500}
    console.visit("workflows", "tidy")
    console.send("Run once", Text="fail")
    console.result("Run 1").get_by_text("Trace").click()
    picture = console.page.get_by_role("img", name="The trace: strip ran, shout failed")
    assert measure(picture, "naturalWidth") > 200
    assert "%3Efailed%3C" in picture.get_attribute("src")


def test_a_job_shows_its_inputs_and_is_tried_again(site, console, tmp_path):
    console.visit("workflows", "await_file")
    console.send("Submit as a job", path=str(tmp_path / "gate"))
    console.region("Job").get_by_text("Inputs").click()
    console.sees(str(tmp_path / "gate"), console.region("Job"))
    console.button("Cancel").click()
    console.sees("It was cancelled")
    (tmp_path / "gate").touch()
    console.button("Retry").click()
    console.sees(str(tmp_path / "gate"), console.region("Result"))


def test_copied_code_runs_and_keeps_the_users_text(site, console):
    text = f"@x;type=a $(echo no) `echo no` \\ \n{MARKUP}"
    environment = os.environ | {"AIFU_TOKEN": site.token(), "NO_PROXY": "*"}

    def run(language, *program):
        console.button(f"Copy as {language}").click()
        code = console.page.get_by_role("dialog").locator("pre").text_content()
        console.confirm("Close")
        return subprocess.check_output([*program, "-c", code], cwd=site.home, env=environment, text=True, timeout=60)

    console.visit("workflows", "strip")
    console.field("text").fill(text)
    assert json.loads(run("curl", "sh")) == {"outputs": {"Output": text}}
    console.visit("workflows", "caption")
    site.write("it's; a,b.json", "12345")
    console.field("data").set_input_files(site.home / "it's; a,b.json")
    console.field("text").fill(text)
    assert json.loads(run("curl", "sh")) == {"outputs": {"Output": f"5 {text}"}}
    assert ast.literal_eval(run("Python", sys.executable)) == {"Output": f"5 {text}"}
    console.visit("workflows", "filed")
    console.is_at("filed")
    console.field("data").set_input_files(site.home / "it's; a,b.json")
    console.button("As JSON").click()
    console.field("words").fill("[]")
    console.field("more").fill('["aGk="]')
    assert ast.literal_eval(run("Python", sys.executable)) == {"Output": "([], [b'hi'])"}
