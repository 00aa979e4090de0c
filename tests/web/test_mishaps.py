"""What goes wrong in everyday use: modules that fail, fall silent or lag, and clients that leave."""

import contextlib
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from harness import Server, Site, ok, until

MODULES = """
import asyncio
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from aifu_server import aim


def mark(path):
    with Path(path).open("a") as file:
        file.write(".")


@aim
async def quits(status: int) -> int:
    async def helper():
        sys.exit(status)

    return await asyncio.create_task(helper())


@aim
def either(left: str | None = None, right: str | None = None) -> str:
    return f"{left}|{right}"


@aim
def endless(path: str) -> Iterator[str]:
    try:
        while True:
            mark(f"{path}.made")
            yield path
    finally:
        mark(f"{path}.ended")


@aim
@dataclass
class Plodding:
    calls: int = 0

    def __call__(self, path: str) -> int:
        time.sleep(0.3)
        mark(path)
        self.path = path  # no field, so it outlasts an exchange that is undone
        self.calls += 1
        return self.calls

    def close(self):
        Path(f"{self.path}.closed").write_text(str(self.calls))
"""
FILES = {"store/mishaps.py": MODULES}


@pytest.fixture(scope="module")
def receiver():
    with Site(lambda _: (503, b"")) as site:
        yield site


@pytest.fixture(scope="module")
def lab(tmp_path_factory, receiver):
    with Server(tmp_path_factory.mktemp("home"), f'[outbound]\nallow = ["{receiver.address}"]', FILES) as made:
        yield made.start()


def calls(instance):
    return {name: usage["calls"] for name, usage in instance.status()["modules"].items()}


def test_after_a_failure_in_the_middle_the_next_module_does_not_run(lab):
    channels = "In -> strip.text", "strip.Output -> shout.text", "shout.Loud -> either.left", "either.Output -> Out"
    ok(lab.upload("three", *channels))
    instance = lab.instance("three")
    ok(instance.send("In", "fail"))
    assert ok(instance.read("Out"), 500).json()["module"] == "shout"
    assert calls(instance) == {"strip": 1, "shout": 1}


def test_an_absent_optional_input_skips_its_branch_and_the_join_still_fires(lab):
    channels = [
        ("", "In", "either", "left"),
        ("", "Extra", "shout", "text"),
        ("shout", "Loud", "either", "right"),
        ("either", "Output", "", "Out"),
    ]
    description = {
        "Identifier": {"AIMName": "joined"},
        "ExternalPorts": [
            {"Name": "In", "Direction": "Input", "DataType": "string"},
            {"Name": "Extra", "Direction": "Input", "DataType": "string", "IsOptional": True},
            {"Name": "Out", "Direction": "Output", "DataType": "string"},
        ],
        "SubAIMs": [{"Identifier": {"AIMName": name}} for name in ("shout", "either")],
        "Topology": [
            {"Output": {"AIMName": giver, "PortName": output}, "Input": {"AIMName": taker, "PortName": port}}
            for giver, output, taker, port in channels
        ],
    }
    ok(lab.http.post(f"{lab.controller()}/Upload", json={"name": "joined", "description": description}))
    instance = lab.instance("joined")
    ok(instance.send("In", "a"))
    assert instance.receive("Out") == "a|None"
    assert calls(instance) == {"either": 1}


def test_a_module_that_sends_nothing_is_no_error_and_the_next_does_not_run(server):
    ok(server.upload("odd-only", "In -> parity.number", "parity.Odd -> tally.amount", "tally.Total -> Out"))
    instance = server.instance("odd-only")
    ok(instance.send("In", 2))
    assert ok(instance.read("Out"), 204).headers["AIFU-Reason"] == "done"
    assert calls(instance) == {"parity": 1}
    ok(instance.send("In", 3))
    assert instance.receive("Out") == 3


def test_a_slow_module_holds_a_fast_generator_back(lab, tmp_path):
    ok(lab.upload("flooded", "In -> endless.path", "endless.Output -> await_file.path", "await_file.Output -> Out"))
    instance = lab.instance("flooded")
    ok(instance.send("In", str(tmp_path / "a")))
    until((tmp_path / "a.began").exists)
    time.sleep(0.3)
    assert (tmp_path / "a.made").stat().st_size < 100
    ok(instance.get("/Stop"))


def test_stop_ends_a_long_generation_and_queued_work_never_starts(lab, tmp_path):
    ok(lab.upload("in-turn", "In -> endless.path", "endless.Output -> Plodding.path", "Plodding.Output -> Out"))
    instance = lab.instance("in-turn")
    for name in "ab":
        ok(instance.send("In", str(tmp_path / name)))
    assert instance.receive("Out") == 1
    assert ok(instance.get("/Stop")).json()["state"] == "STOPPED"
    until((tmp_path / "a.ended").exists)
    time.sleep(0.2)
    assert not list(tmp_path.glob("b*"))
    closed = tmp_path / "a.closed"
    assert until(lambda: closed.exists() and closed.read_text()) == "0", "close() sees the unfinished exchange undone"


def test_a_key_that_comes_again_while_its_call_runs_gives_one_run_and_both_get_the_answer(server, tmp_path):
    instance, gate = server.instance("await_file"), tmp_path / "gate"

    def exchange():
        return instance.post("/Exchange", content=str(gate), headers={"Idempotency-Key": "k"})

    with ThreadPoolExecutor() as pool:
        answers = [pool.submit(exchange) for _ in range(2)]
        until((tmp_path / "gate.began").exists)
        time.sleep(0.1)
        gate.touch()
        assert [ok(each.result()).text for each in answers] == [str(gate)] * 2
    assert calls(instance) == {"await_file": 1}


def test_while_a_webhook_receiver_is_down_the_result_can_be_read_and_stop_works(lab, receiver):
    instance = lab.instance("strip")
    asked = {"workflow": "shout", "inputs": {"text": "a"}, "webhook": receiver.url}
    job = ok(lab.http.post("/aifu/v1/jobs", json=asked), 202).json()["id"]
    until(lambda: receiver.requests)
    assert ok(lab.http.get(f"/aifu/v1/jobs/{job}")).json()["outputs"] == {"Loud": "A"}
    ok(instance.get("/Stop"))
    assert len(receiver.requests) < 5


@pytest.mark.slow
def test_a_client_that_falls_silent_has_all_its_work_done_and_then_its_place_freed(own_server, tmp_path):
    server = own_server("[limits]\nidle_seconds = 4\ninstances = 1", files=FILES)
    instance = server.instance("Plodding")
    ok(instance.get("/Pause"))
    for _ in range(20):
        ok(instance.send("path", str(tmp_path / "a")))
    ok(server.http.post(f"{server.controller()}/AIW/Start", json={"workflow": "strip"}), 429)
    ok(instance.get("/Resume"))
    closed = tmp_path / "a.closed"
    assert until(lambda: closed.exists() and closed.read_text()) == "20"
    server.instance("strip")


@pytest.mark.slow
def test_a_shutdown_does_not_wait_for_clients_that_have_left(own_server):
    server = own_server()
    for _ in range(5):
        with contextlib.suppress(httpx.ReadTimeout):
            server.http.post(
                "/aifu/v1/run/doze", json={"inputs": {"seconds": 200}}, timeout=httpx.Timeout(30, read=0.1)
            )
    ok(server.run("shout", text="a"))
    assert server.stop() == 0


def test_sys_exit_in_a_task_that_a_module_made_costs_only_its_exchange(lab):
    for _ in range(2):
        assert ok(lab.run("quits", status=3), 500).json()["module"] == "quits"
    ok(lab.run("shout", text="a"))
