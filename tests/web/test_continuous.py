"""Continuous mode, through a real server. tests/proof compares it with a reference model."""

import io
import json
import time

import numpy as np
import pytest
from describing import channel, port, standard, sub
from harness import Instance, Server, ok, until

from aifu_server import client, testing
from aifu_server.cli import main

STORE = """
import asyncio
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from aifu_server import Reject, aim

@aim
def mix(fast: str, slow: str, note: str | None = None) -> str:
    if "bad" in (fast, slow):
        raise Reject("no")
    return f"{fast} {slow} {note}"

@aim
def frail(text: str) -> str:
    if text == "reject":
        raise Reject("no")
    return str(12 // len(text.strip()))

@aim
@dataclass
class Counting:
    seen: int = 0

    async def __call__(self, text: str) -> str:
        await asyncio.sleep(3600 if text == "stall" else 0)
        self.seen += 1
        return f"{self.seen} {text}"

@aim
async def gated(text: str) -> str:
    while not Path(__file__).with_name("open").exists():
        await asyncio.sleep(0.02)
    return text

@aim
def letters(text: str) -> Iterator[str]:
    yield from text

class Gain(BaseModel):
    by: int

@aim(outputs=("Gain", "Matrix"))
def tune(by: int) -> tuple[Gain, np.ndarray]:
    return Gain(by=by), np.eye(2)

@aim(runs="process")
def scale(x: int, gain: Gain, matrix: np.ndarray, file: Path, raw: np.ndarray, plus: int) -> str:
    made = f"{x * gain.by + plus} {matrix.sum():g} {file.read_text()}{file.suffix} {raw.shape}"
    gain.by, matrix[:] = 0, 0
    return made
"""
MIXING = ["Fast -> mix.fast", "Slow -> mix.slow", "Note -> mix.note", "mix.Output -> Out"]
FILES = {
    "store/parts.py": STORE,
    "workflows/mixing.toml": f'execution = "continuous"\nchannels = {json.dumps(MIXING)}',
}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("home"), "[limits]\nqueue_messages = 8", FILES, samples=None) as server:
        yield server.start()


def start(server, description, **options):
    controller = server.controller()
    ok(server.http.post(f"{controller}/Upload", json={"name": "flow", "description": description}))
    started = ok(server.http.post(f"{controller}/AIW/Start", json={"module": "flow", **options})).json()
    return Instance(server, f"{controller}/AIW/{started['id']}")


def described(*channels, rules=None, **more):
    """A standard description of string ports. `rules` go on the input A, and `counting2` is a second `counting`."""
    ends = [each.split(" -> ") for each in channels]
    inputs, outputs = ({pair[side]: None for pair in ends if "." not in pair[side]} for side in (0, 1))
    parts = {end.partition(".")[0]: None for pair in ends for end in pair if "." in end}
    return standard(
        ExternalPorts=[port(name, "Input", **(rules if rules and name == "A" else {})) for name in inputs]
        + [port(name, "Output") for name in outputs],
        SubAIMs=[sub(name.rstrip("2"), Name=name) for name in parts],
        Topology=[channel(*pair) for pair in ends],
        Execution="Continuous",
        **more,
    )


COUNTED = "A -> counting.text", "counting.Output -> X"
TWO_BRANCHES = *COUNTED, "B -> counting2.text", "counting2.Output -> Y"
SIBLINGS = *COUNTED, "A -> frail.text", "frail.Output -> Y"


def send(instance, port, *values):
    for value in values:
        ok(instance.send(port, value))


def all_of(instance, port):
    """Every item that the work so far gives: a value, or an error's status."""
    until(lambda: not any([(queues := instance.status()["queues"])["running"], *queues["inputs"].values()]))
    items = []
    while (answer := instance.read(port, wait=0)).headers.get("AIFU-Reason") != "timeout":
        if answer.status_code == 409:
            break
        items.append(answer.json() if answer.status_code == 200 else answer.status_code)
    return items


def test_the_default_mode_depends_on_the_form_and_on_the_client(server):
    assert server.instance("mixing").status()["mode"] == "continuous"
    assert start(server, described(*COUNTED)).status()["mode"] == "continuous"
    assert server.instance("flow").status()["mode"] == "stream"


def test_a_join_keeps_required_inputs_gives_optional_ones_once_and_forgets_what_failed(server):
    instance = server.instance("mixing")
    for name, value in [("Note", "!"), ("Fast", "1"), ("Fast", "2"), ("Slow", "x"), ("Slow", "bad"), ("Fast", "3")]:
        send(instance, name, value)
    ok(instance.post("/Input", json={"inputs": {"Fast": "4", "Slow": "y"}}))
    assert all_of(instance, "Out") == ["2 x !", 422, "3 x None", "4 y None"]


def test_a_branch_waits_neither_for_a_slow_one_nor_for_an_unread_one(server):
    instance = start(server, described(*TWO_BRANCHES))
    send(instance, "A", *"12345678", "stall")
    until(lambda: instance.status().get("blocked_by") == ["X"])
    ok(instance.read("Y", wait=0), 204)
    send(instance, "B", "b")
    assert (instance.receive("Y"), instance.receive("X")) == ("1 b", "1 1")
    until(lambda: instance.status()["queues"]["running"])
    send(instance, "B", "c")
    assert instance.receive("Y") == "2 c"
    ok(instance.get("/Stop"))


@pytest.mark.parametrize(
    ("rules", "statuses", "delivered"),
    [
        ({"Depth": 2}, [200] * 2 + [429] * 8, "01"),
        ({"Depth": 2, "Overflow": "DropOldest"}, [200] * 10, "89"),
        ({"Depth": 2, "Overflow": "dropnewest"}, [200] * 10, "01"),
        ({"Overflow": "DropOldest"}, [200] * 10, "23456789"),
    ],
)
def test_a_full_input_does_what_its_description_says(server, rules, statuses, delivered):
    instance = start(server, described(*TWO_BRANCHES, rules=rules))
    ok(instance.get("/Pause"))
    assert [instance.send("A", str(number)).status_code for number in range(10)] == statuses
    assert instance.status()["dropped"] == {"A": statuses.count(200) - len(delivered), "B": 0}
    ok(instance.get("/Resume"))
    assert "".join(item[-1] for item in all_of(instance, "X")) == delivered


def test_an_old_message_is_dropped_and_leaves_the_rest_of_its_exchange(server):
    instance = start(server, described(*TWO_BRANCHES, rules={"MaxAge": 0.001, "Depth": 1}))
    ok(instance.get("/Pause"))
    for value in "ab":
        ok(instance.post("/Input", json={"inputs": {"A": value, "B": value}}))
    assert ok(instance.get("/Resume")).json()["dropped"] == {"A": 2, "B": 0}
    assert (all_of(instance, "X"), all_of(instance, "Y")) == ([], ["1 a", "2 b"])


@pytest.mark.parametrize(
    ("on_degraded", "counted", "frail", "state"),
    [
        (None, [422, 500, "1 ab"], [422, 500, "6"], "ACTIVE"),
        ("Continue", ["1 reject", "2  ", "3 ab"], [422, 500, "6"], "ACTIVE"),
        ("StopAIM", ["1 reject", "2  ", "3 ab"], [422, 500], "ACTIVE"),
        ("StopModule", [422, 500], [422, 500], "FAILED"),
    ],
)
def test_a_failure_does_what_the_description_says(server, on_degraded, counted, frail, state):
    instance = start(server, described(*SIBLINGS, OnDegraded=on_degraded))
    ok(instance.get("/Pause"))
    send(instance, "A", "reject", " ", "ab")
    ok(instance.get("/Resume"))
    assert (all_of(instance, "X"), all_of(instance, "Y")) == (counted, frail)
    status = instance.status()
    assert (status["state"], "'frail'" in status.get("reason", "")) == (state, state == "FAILED")
    assert status.get("stopped_modules") == (["frail"] if on_degraded == "StopAIM" else None)


def test_after_a_failure_that_is_to_continue_a_join_runs_on_what_it_has(server):
    channels = "A -> frail.text", "frail.Output -> mix.slow", "A -> mix.fast", "mix.Output -> X"
    instance = start(server, described(*channels, OnDegraded="Continue"))
    send(instance, "A", " ", "ab", "  ")
    assert all_of(instance, "X") == [500, "ab 6 None", "   6 None"]


def test_the_sdk_reads_losslessly_and_the_test_helper_agrees(server):
    with (
        client.Client(server.url, ca=server.ca, token=server.token()) as sdk,
        sdk.start("mix", mode="continuous") as instance,
    ):
        instance.send("fast", "1")
        with pytest.raises(TimeoutError):
            instance.receive("Output", timeout=0.05)
        instance.send("slow", "x")
        assert instance.receive("Output") == "1 x None"
        assert instance.status()["queues"]["outputs"] == {"Output": 1}  # it goes only once a later read passes it
    with testing.Instance("mixing", home=server.home) as local:
        answers = [local.exchange({name: value}) for name, value in [("Fast", "1"), ("Slow", "x"), ("Fast", "2")]]
    assert answers == [{}, {"Out": "1 x None"}, {"Out": "2 x None"}]


@pytest.mark.slow
def test_kept_values_of_every_kind_counts_and_ages_outlive_a_crash(own_server):
    server = own_server(files=FILES, samples=None)
    channels = ["By -> tune.by", "tune.Gain -> scale.gain", "tune.Matrix -> scale.matrix", "File -> scale.file"]
    channels += ["Raw -> scale.raw", "X -> scale.x", "scale.Output -> Out"]
    scaling = start(server, {"execution": "continuous", "channels": channels, "values": {"scale.plus": 100}})
    stopped = start(server, described(*SIBLINGS, OnDegraded="StopAIM"))
    dropping = start(server, described(*COUNTED, rules={"Depth": 1, "Overflow": "DropNewest"}))
    ageing = start(server, described(*COUNTED, rules={"MaxAge": 300}))
    np.save(raw := io.BytesIO(), np.zeros((2, 3)))
    parts = {"File": ("a.txt", b"text"), "Raw": ("r.npy", raw.getvalue()), "By": (None, "3"), "X": (None, "1")}
    assert ok(scaling.post("/Exchange", files=parts)).json() == {"outputs": {"Out": "103 2 text.txt (2, 3)"}}
    send(stopped, "A", " ")
    until(lambda: "stopped_modules" in stopped.status() and stopped.status()["queues"]["outputs"]["Y"])
    for instance in (ageing, dropping):
        ok(instance.get("/Pause"))
        send(instance, "A", "a", "b")
    server.kill()
    time.sleep(0.3)
    server.start()

    send(scaling, "X", 2, 4)
    assert all_of(scaling, "Out") == ["106 2 text.txt (2, 3)", "112 2 text.txt (2, 3)"]
    send(stopped, "A", "ab")
    assert (all_of(stopped, "X"), all_of(stopped, "Y")) == (["1  ", "2 ab"], [500])
    assert [ok(each.get("/Resume")).json()["dropped"]["A"] for each in (dropping, ageing)] == [1, 2]
    assert (all_of(dropping, "X"), all_of(ageing, "X")) == (["1 a"], [])


@pytest.mark.slow
def test_a_crash_drops_no_more_than_a_full_input_would_have(own_server):
    server = own_server(files=FILES, samples=None)
    channels = "A -> gated.text", "gated.Output -> X"
    rules = [{"Depth": 2, "Overflow": each} for each in ("DropOldest", "DropNewest")]
    instances = [start(server, described(*channels, rules=each)) for each in rules]
    for instance in instances:
        send(instance, "A", "running", "a", "b", "c")
    server.crash_and_restart()
    server.write("store/open", "")
    assert [all_of(each, "X") for each in instances] == [["running", "b", "c"], ["running", "a", "b"]]
    assert [each.status()["dropped"] for each in instances] == [{"A": 1}] * 2


def test_aifu_run_ends_although_a_continuous_instance_gives_no_done(server, tmp_path, monkeypatch, capfd):
    (file := tmp_path / "flow.toml").write_text(
        'execution = "continuous"\nchannels = ["Text -> letters.text", "letters.Output -> Out"]'
    )
    monkeypatch.setenv("AIFU_TOKEN", server.token())
    assert main(["run", str(file), "Text=ab", "--url", server.url, "--ca", str(server.ca)]) == 0
    assert capfd.readouterr().out.split() == ["a", "b"]
