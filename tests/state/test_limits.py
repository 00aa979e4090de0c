"""Each limit refuses at once, names its setting, and lets go again."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import Server, ok, until

LIMITS = """
[limits]
queue_messages = 4
queue_bytes = 100_000
memory_bytes = 50_000
stored_bytes = 300_000
controllers = 3
instances = 6
"""
MODULES = """
    from collections.abc import Iterator
    from dataclasses import dataclass
    from pathlib import Path
    from aifu_server import aim

    @aim
    def ping() -> str:
        return "pong"

    @aim
    def flood(path: str) -> Iterator[int]:
        for number in range(1000):
            with open(path, "a") as file:
                file.write("x")
            yield number

    @aim
    @dataclass
    class Closing:
        path: str = ""

        def __call__(self, path: str) -> str:
            self.path = path
            return path

        def close(self):
            with open(self.path, "a") as file:
                file.write("x")
"""
FILES = {"store/bounded.py": MODULES}


@pytest.fixture(scope="module")
def small_server(tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("home"), LIMITS, FILES)
    try:
        yield server.start()
    finally:
        server.kill()


@pytest.fixture
def start(small_server):
    """Starts instances on one controller, and leaves the account empty afterwards."""
    controller = small_server.controller()
    yield lambda workflow, **options: small_server.instance(workflow, controller, **options)
    for each in small_server.http.get("/aifu/v1/controllers").json()["controllers"]:
        ok(small_server.http.delete(f"/MPAI/AIFU/Controller/{each['id']}"))


def refused(response, setting):
    assert f"[limits] {setting}" in ok(response, 429).json()["detail"] and response.headers["Retry-After"]
    return response.json()


def paused(instance):
    ok(instance.get("/Pause"))
    return instance


@pytest.mark.parametrize(("size", "fit", "setting"), [(1, 4, "queue_messages"), (40_000, 2, "queue_bytes")])
def test_a_full_input_refuses_until_its_work_has_started(start, size, fit, setting):
    instance = paused(start("strip"))
    for _ in range(fit):
        ok(instance.send("text", "a" * size))
    assert "Resume" in refused(instance.send("text", "b" * size), setting)["detail"]
    ok(instance.get("/Resume"))
    ok(instance.send("text", "c" * size))
    assert [instance.receive("Output")[0] for _ in range(fit + 1)] == ["a"] * fit + ["c"]


def test_a_full_output_holds_the_instance_back_and_is_named(start):
    instance = start("parity")
    for number in range(4):
        ok(instance.send("number", 2 * number))
        assert instance.receive("Even") == 2 * number
    for number in range(4, 8):
        ok(instance.send("number", 2 * number))
    assert refused(instance.send("number", 0), "queue_messages")["port"] == "Odd"
    assert instance.status()["blocked_by"] == ["Odd"]
    problem = ok(instance.read("Even"), 409).json()
    assert problem["port"] == "Odd" and "outputs" in problem["detail"]
    for number in range(4, 8):
        assert ok(instance.read("Odd"), 204).headers["AIFU-Reason"] == "done"
        assert instance.receive("Even") == 2 * number


def test_a_generator_is_held_back_and_an_independent_output_is_not(small_server, start, tmp_path):
    channels = "Log -> flood.path", "flood.Output -> Stream", "Gate -> await_file.path", "await_file.Output -> Late"
    ok(small_server.upload("apart", *channels))
    instance, log, gate = start("apart"), tmp_path / "log", tmp_path / "gate"
    ok(instance.post("/Input", json={"inputs": {"Log": str(log), "Gate": str(gate)}}))
    until(lambda: instance.status().get("blocked_by") == ["Stream"])
    assert ok(instance.read("Late", wait=0.1), 204).headers["AIFU-Reason"] == "timeout"
    gate.touch()
    assert instance.receive("Late") == str(gate)
    assert len(log.read_text()) < 20
    assert [instance.receive("Stream") for _ in range(30)] == list(range(30))


def test_without_inputs_each_read_starts_an_exchange_of_its_own(start):
    instance = paused(start("ping"))
    with ThreadPoolExecutor() as pool:
        reads = [pool.submit(instance.read, "Output", wait=10) for _ in range(3)]
        ok(instance.read("Output", wait=0.2), 204)  # by now the others are waiting too
        ok(instance.get("/Resume"))
    assert sorted(ok(each.result()).headers["AIFU-Exchange"] for each in reads) == ["1", "2", "3"]


def test_durable_payloads_past_memory_bytes_wait_on_disk_and_others_are_refused(start):
    durable, fleeting = paused(start("strip")), paused(start("strip", durable=False))
    ok(fleeting.send("text", "a" * 30_000))
    refused(fleeting.send("text", "a" * 30_000), "memory_bytes")
    for letter in "xyz":
        ok(durable.send("text", letter * 30_000))
    ok(fleeting.send("text", "a" * 15_000))  # so those three take no memory
    ok(durable.get("/Resume"))
    assert [durable.receive("Output") for _ in range(3)] == [letter * 30_000 for letter in "xyz"]


def test_stored_bytes_counts_all_instances_of_an_account_until_they_are_read_or_stopped(start):
    instances = [paused(start("strip")) for _ in range(5)]
    for instance in instances[:3]:
        ok(instance.send("text", "a" * 90_000))
    refused(instances[3].send("text", "a" * 90_000), "stored_bytes")
    ok(instances[0].get("/Stop"))
    ok(instances[3].send("text", "a" * 90_000))
    ok(instances[1].get("/Resume"))
    ok(instances[1].read("Output", after=0))
    refused(instances[4].send("text", "a" * 90_000), "stored_bytes")
    ok(instances[1].read("Output"))
    ok(instances[4].send("text", "a" * 90_000))


def test_only_live_instances_count(small_server, start):
    instances = [start("strip") for _ in range(6)]
    other = small_server.controller()
    refused(small_server.http.post(f"{other}/AIW/Start", json={"workflow": "strip"}), "instances")
    ok(instances[0].get("/Stop"))
    small_server.instance("strip", other)


def test_the_oldest_empty_controller_makes_room(small_server, start):
    start("strip")
    older, newer, newest = (small_server.controller() for _ in range(3))
    ok(small_server.http.get(f"{older}/AIW"), 404)
    for controller in (newer, newest):
        small_server.instance("strip", controller)
    refused(small_server.http.post("/MPAI/AIFU/Controller"), "controllers")


def test_with_drop_a_port_that_nobody_reads_loses_its_oldest_items(own_server):
    server = own_server('[limits]\nqueue_messages = 3\nunread_ports = "drop"')
    instance = server.instance("parity")
    for number in range(1, 20, 2):
        ok(instance.send("number", number))
        ok(instance.read("Even"), 204)
    until(lambda: instance.status()["queues"]["running"] == 0)
    assert ok(instance.read("Odd", after=0), 410).json()["after"] == 7
    assert [instance.receive("Odd") for _ in range(3)] == [15, 17, 19]
    for number in range(4):  # once it has been read, it holds back like any other
        ok(instance.send("number", number))
        ok(instance.read("Even", wait=0.1 if number == 3 else 30), 204 if number % 2 else 200)
    assert instance.status()["blocked_by"] == ["Odd"]


@pytest.mark.slow
def test_idle_controllers_expire_but_not_while_working_or_while_the_server_is_down(own_server, tmp_path):
    server = own_server("[limits]\nidle_seconds = 5", files=FILES)
    closed, gate = tmp_path / "closed", tmp_path / "gate"

    def controllers():  # which touches none of them
        return len(server.http.get("/aifu/v1/controllers").json()["controllers"])

    working = server.instance("await_file")
    ok(working.send("path", str(gate)))
    left = server.instance("Closing")
    ok(left.post("/Exchange", json={"inputs": {"path": str(closed)}}))
    server.kill()
    time.sleep(5.5)
    server.start()
    time.sleep(1.5)  # past the first sweep
    assert controllers() == 2 and not closed.exists()

    until(closed.exists)
    assert "idle_seconds" in ok(left.get(), 404).json()["detail"]
    time.sleep(1.5)
    assert controllers() == 1
    began = time.monotonic()
    gate.touch()
    until(lambda: controllers() == 0)
    assert time.monotonic() - began >= 5
    assert closed.read_text() == "x"


def test_state_and_kept_answers_count_against_the_account_until_they_are_deleted(own_server):
    store = """
        from dataclasses import dataclass
        from aifu_server import aim
        @aim
        def blob(size: int) -> str: return "x" * size
        @aim
        @dataclass
        class Hoard:
            kept: str = ""
            def __call__(self, size: int) -> int:
                self.kept = self.kept + "x" * size if size else ""
                return len(self.kept)
    """
    server = own_server("[limits]\nstored_bytes = 250_000", files={"store/all.py": store}, samples=None)

    def hoard(size):
        return server.http.post("/aifu/v1/run/hoard", json={"inputs": {"size": size}}, headers={"AIFU-Session": "k"})

    def answers(instance, keys):
        body = {"inputs": {"size": 100_000}}
        return [instance.post("/Exchange", json=body, headers={"Idempotency-Key": key}).status_code for key in keys]

    assert [hoard(100_000).status_code for _ in range(3)] == [200, 200, 429]
    assert [ok(hoard(size)).json()["outputs"]["Output"] for size in (1, 0)] == [200_001, 0]
    first, second = server.instance("blob"), server.instance("blob")
    assert answers(first, "abca") == [200, 200, 429, 200]
    server.crash_and_restart()
    assert "stored_bytes" in ok(hoard(100_000), 429).text
    ok(first.get("/Stop"))
    assert answers(second, "ab") == [200, 200]
