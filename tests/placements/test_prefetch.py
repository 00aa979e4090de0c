"""Quick calls are sent ahead to a lone worker. That must never show."""

import os
import signal

import pytest
from harness import Server, ok, until

pytestmark = pytest.mark.slow

STORE = """
import os
import time
from pathlib import Path

from aifu_server import aim

@aim(runs="process", timeout=5)
def follow(order: str) -> str:
    word, _, path = order.partition(" ")
    if path:
        with open(path, "a") as file:
            file.write(".")
    if word == "die":
        os._exit(3)
    while word == "hang" or (word == "wait" and not Path(path + ".go").exists()):
        time.sleep(0.01)
    return str(os.getpid()) if word == "pid" else word
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    started = Server(tmp_path_factory.mktemp("home"), files={"store/follow.py": STORE}).start()
    yield started
    started.kill()


def burst(server, orders):
    """They reach the module all at once, behind calls that show it to be quick."""
    instance = server.instance("follow")
    ok(instance.get("/Pause"))
    for order in ["warm"] * 3 + orders:
        ok(instance.send("order", order))
    ok(instance.get("/Resume"))
    assert [instance.receive("Output") for _ in range(3)] == ["warm"] * 3
    return instance


@pytest.mark.parametrize(("word", "status"), [("die", 500), ("hang", 504)])
def test_a_fault_costs_only_its_own_call_and_each_call_runs_once(server, tmp_path, word, status):
    orders = [f"{word if number == 5 else 'fine'} {tmp_path}/{number}" for number in range(25)]
    instance = burst(server, orders)
    assert [instance.read("Output").status_code for _ in orders] == [200] * 5 + [status] + [200] * 19
    assert [(tmp_path / str(number)).read_text() for number in range(25)] == ["."] * 25


def test_a_call_that_was_sent_ahead_does_not_start_after_a_pause(server, tmp_path):
    instance = burst(server, [f"wait {tmp_path}/first", f"fine {tmp_path}/second"])
    until((tmp_path / "first").exists)
    ok(instance.get("/Pause"))
    ok(instance.read("Output", wait=0.1), 204)
    (tmp_path / "first.go").touch()
    assert instance.receive("Output") == "wait"
    ok(server.run("follow", order="meanwhile"))
    assert not (tmp_path / "second").exists()
    ok(instance.get("/Resume"))
    assert instance.receive("Output") == "fine"


def test_a_worker_that_is_killed_while_idle_costs_nothing(server):
    first = int(ok(server.run("follow", order="pid")).json()["outputs"]["Output"])
    os.kill(first, signal.SIGKILL)
    until(lambda: "killed by SIGKILL" in server.log)
    instance = burst(server, ["pid"] * 20)
    assert len({instance.receive("Output") for _ in range(20)} - {str(first)}) == 1
