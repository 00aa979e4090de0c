"""Worker processes end with the server, and health says whether they can start."""

import signal

import pytest
from harness import ok, until
from placements.placing import HOME, assert_ended, descendants, health, outputs, placed, post, trouble

pytestmark = pytest.mark.slow

FRAGILE = """
import os
from aifu_server import aim

@aim(runs="process")
def fragile(text: str) -> int:
    return os._exit(1) if text == "die" else os.getpid()
"""


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_no_worker_outlives_the_server(own_server, gate, how):
    server, deaf = own_server(placed("process"), samples=HOME), gate()
    ok(server.run("count", last=1))
    post(server.instance("plain", durable=False), text=f"deaf {deaf.path}")
    hung, its_program = deaf.began()
    workers = descendants(server.process.pid)
    assert {hung, its_program} < set(workers)
    server.process.send_signal(how)
    assert server.process.wait(30) == (0 if how == signal.SIGTERM else -how)
    assert_ended(workers)
    ok(server.start().run("count", last=1))


def test_health_follows_a_worker_that_can_no_longer_start_and_then_can_again(own_server):
    server = own_server(files={"store/fragile.py": FRAGILE})
    first = outputs(server.run("fragile", text="a"))
    server.write("store/fragile.py", "import a_library_that_was_removed")
    ok(server.run("fragile", text="die"), 500)
    assert "a_library_that_was_removed" in until(lambda: trouble(server, "fragile"))
    assert "a_library_that_was_removed" in ok(server.run("fragile", text="a"), 503).json()["detail"]
    ok(server.run("shout", text="a"))

    server.write("store/fragile.py", FRAGILE.replace("text: str", "more: str, text: str"))
    until(lambda: "Restart the server" in trouble(server, "fragile"))

    server.write("store/fragile.py", FRAGILE)
    until(lambda: health(server) == {"status": "ok"})
    assert outputs(server.run("fragile", text="a")) != first
