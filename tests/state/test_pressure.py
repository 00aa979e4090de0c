"""Each door meets the same limits, and accepted work waits for trouble to pass."""

import gzip
import json
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from harness import Server, ok, until

MIB = 1 << 20
JOBS = "/aifu/v1/jobs"
SETTINGS = f"""
[limits]
memory_bytes = {8 * MIB}
stored_bytes = {2 * MIB}
waiting_calls = 1
queue_messages = 4
stall_seconds = 4
"""
MODULES = """
    import asyncio, gc, os, time
    from collections.abc import Iterator
    from dataclasses import dataclass
    from pathlib import Path
    from aifu_server import Reject, aim

    gc.disable()

    HOME = Path(__file__).parents[1]

    def load():
        if not (HOME / "mended").exists():
            raise OSError

    @aim(warm=load)
    def fragile(text: str) -> str:
        return text.upper()

    @aim(replicas=1)
    def gate(path: str) -> str:
        while not os.path.exists(path):
            time.sleep(0.01)
        return "open"

    @aim(replicas=1)
    def count(n: int) -> Iterator[int]:
        yield from range(n)

    @aim(replicas=1)
    def zeros(size: int) -> bytes:
        return bytes(size)

    @aim
    def length(value: list[str]) -> int:
        return len(value)

    @aim
    def size(file: Path) -> int:
        return file.stat().st_size

    @aim
    async def hang(seconds: float) -> None:
        await asyncio.gather(*(asyncio.to_thread(time.sleep, seconds) for _ in range(64)))

    @aim
    def reject(data: bytes) -> int:
        raise Reject("no")

    @aim(timeout=0.01)
    async def late(data: bytes) -> int:
        await asyncio.sleep(60)

    @aim
    def once(data: bytes) -> Iterator[int]:
        yield 1

    @aim
    def calls_in_memory() -> int:
        return sum(type(each).__name__ == "Arguments" and b"marked" in each.inputs for each in gc.get_objects())

    @dataclass
    class Point:
        x: float

    @aim
    async def points(x: list[float]) -> list[Point]:
        return [Point(each or float("nan")) for each in x]
"""


@pytest.fixture(scope="module")
def tight(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("home"), SETTINGS, {"store/m.py": MODULES}, samples=None) as server:
        for name in "other", "files":
            server.add_account(name)
        yield server.start()


def metric(server, name):
    lines = ok(server.http.get("/metrics")).text.splitlines()
    return next(float(line.rpartition(" ")[2]) for line in lines if line.startswith(name))


def refused(response, setting, status=429):
    assert f"[limits] {setting}" in ok(response, status).text


def test_waiting_calls_bounds_every_door_of_one_account_and_no_queued_work(tight, tmp_path):
    inputs, instance = {"inputs": {"path": str(tmp_path / "gate")}}, tight.instance("gate")
    with ThreadPoolExecutor() as pool:
        try:
            admitted = [pool.submit(tight.http.post, "/aifu/v1/run/gate", json=inputs) for _ in range(2)]
            until(lambda: metric(tight, 'aifu_module_waiting_calls{module="gate"}') == 1)
            refused(tight.http.post("/aifu/v1/run/gate", json=inputs), "waiting_calls")
            refused(tight.http.post("/aifu/v1/run/gate", json=inputs, headers={"AIFU-Session": "a"}), "waiting_calls")
            refused(instance.post("/Exchange", json=inputs), "waiting_calls")
            refused(
                tight.http.post(
                    "/v1/chat/completions", json={"model": "gate", "messages": [{"role": "user", "content": "a"}]}
                ),
                "waiting_calls",
            )
            ok(instance.post("/Input", json=inputs))
            admitted.append(
                pool.submit(tight.http.post, "/aifu/v1/run/gate", json=inputs, headers=tight.bearer("other"))
            )
            until(lambda: metric(tight, 'aifu_module_waiting_calls{module="gate"}') == 3)
        finally:
            (tmp_path / "gate").touch()
    assert [each.result().status_code for each in admitted] == [200] * 3
    assert instance.receive("Output") == "open"
    ok(instance.post("/Exchange", json=inputs))


def test_queued_work_waits_for_its_module_and_says_why_while_a_caller_is_refused(tight):
    ok(tight.run("fragile", text="a"), 503)
    instance = tight.instance("fragile")
    ok(instance.send("text", "b"))
    jobs = [ok(tight.http.post(JOBS, json={"workflow": "fragile", "inputs": {"text": "c"}}), 202) for _ in range(2)]
    kept, cancelled = (job.headers["Location"] for job in jobs)
    assert "'fragile', which is unavailable" in until(lambda: instance.status().get("reason"))
    until(lambda: "reason" in tight.http.get(kept).json())
    job = ok(tight.http.get(kept, params={"wait": 0.2})).json()
    assert (job["state"], job["attempts"]) == ("queued", 0) and "'fragile', which is unavailable" in job["reason"]
    ok(tight.http.post(f"{cancelled}/cancel"))
    (tight.home / "mended").touch()
    assert instance.receive("Output") == "B" and "reason" not in instance.status()
    job = ok(tight.http.get(kept, params={"wait": 30})).json()
    assert (job["outputs"], job["attempts"]) == ({"Output": "C"}, 1)
    assert ok(tight.http.get(cancelled)).json()["state"] == "cancelled"


def test_unread_streams_hold_no_replica_and_one_thread_for_each_instance(tight):
    instance = tight.instance("count")
    for _ in range(4):
        ok(instance.send("n", 100))
    until(lambda: instance.status().get("blocked_by"))
    assert instance.status()["queues"]["running"] == 1
    assert ok(tight.run("count", n=2)).json()["outputs"] == {"Output": [0, 1]}
    ok(instance.get("/Stop"))


def test_json_is_refused_for_its_values_and_not_for_the_commas_in_its_text(tight):
    body = json.dumps({"inputs": {"value": [""] * 100_000}}).encode()
    headers = {"Content-Type": "application/json"}
    refused(tight.http.post("/aifu/v1/run/length", content=body, headers=headers), "memory_bytes", 413)
    refused(
        tight.http.post(JOBS, content=gzip.compress(body), headers={"Content-Encoding": "gzip"}), "memory_bytes", 413
    )
    refused(tight.http.post("/aifu/v1/run/length", files={"value": ("a.json", body[21:-2])}), "memory_bytes", 413)
    assert ok(tight.run("length", value=['",[' * 200_000] * 2)).json()["outputs"] == {"Output": 2}
    until(lambda: metric(tight, "aifu_memory_bytes") == 0)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux cuts off a reader")
def test_an_answer_that_is_not_read_counts_and_holds_its_accounts_calls_back_until_it_is_cut_off(tight):
    body = b'{"inputs":{"size":%d}}' % (12 * MIB)
    head = f"POST /aifu/v1/run/zeros HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {tight.token()}\r\n"
    until(lambda: metric(tight, "aifu_memory_bytes") == 0)
    plain = socket.create_connection(("127.0.0.1", tight.port))
    with closing(tight.tls().wrap_socket(plain, server_hostname="localhost")) as client:
        client.sendall(f"{head}Content-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n".encode() + body)
        until(lambda: metric(tight, "aifu_memory_bytes") >= 16 * MIB)
        ok(tight.run("zeros", size=1))
        assert metric(tight, "aifu_memory_bytes") == 0


def test_a_file_counts_against_stored_bytes_while_its_request_lasts(tight):
    def send(size):
        return tight.http.post("/aifu/v1/run/size", content=bytes(size), headers=tight.bearer("files"))

    refused(send(3 * MIB), "stored_bytes")
    assert [ok(send(MIB + MIB // 2)).json() for _ in range(2)] == [MIB + MIB // 2] * 2


def test_a_value_with_many_parts_is_converted_off_the_loop_with_the_same_results(tight):
    many, instance = [1.5] * 21_000, tight.instance("points")
    assert ok(tight.run("points", x=many)).json()["outputs"] == {"Output": [{"x": 1.5}] * len(many)}
    assert "NaN" in ok(tight.run("points", x=[*many, 0]), 500).json()["detail"]
    ok(instance.send("x", many))
    assert instance.receive("Output") == [{"x": 1.5}] * len(many)


@pytest.mark.parametrize("workflow", ["reject", "late", "once"])
def test_inputs_leave_memory_without_the_garbage_collector(tight, workflow):
    for accept in "application/json", "text/event-stream":
        tight.http.post(f"/aifu/v1/run/{workflow}", content=b"marked", headers={"Accept": accept})
    instance = tight.instance(workflow)
    ok(instance.post("/Input/data", content=b"marked"))
    instance.read("Output")
    until(lambda: ok(tight.run("calls_in_memory")).json()["outputs"] == {"Output": 0})


def test_a_module_that_fills_asyncios_executor_holds_up_none_of_the_servers_work(tight):
    instance = tight.instance("hang")
    ok(instance.send("seconds", 3600))
    until(lambda: metric(tight, 'aifu_module_running_calls{module="hang"}') == 1)
    ok(tight.http.get("/aifu/v1/workflows"))
    assert instance.status()["queues"]["running"] == 1


@pytest.mark.slow
def test_revisions_versions_and_rows_count_the_same_after_a_restart_and_deleting_frees_them(own_server):
    server = own_server("[limits]\nstored_bytes = 100_000")
    controller = server.controller()

    def room():
        """Finds the largest input that the quota lets a paused instance take."""
        low, high = 0, 100_000
        while high - low > 100:
            middle = (low + high) // 2
            probe = server.instance("strip", spare := server.controller())
            ok(probe.get("/Pause"))
            low, high = (middle, high) if probe.send("text", "a" * middle).is_success else (low, middle)
            ok(server.http.delete(f"{spare.rpartition('/')[0]}/Controller/{spare.rpartition('/')[2]}"))
        return low

    def upload():
        description = 'channels = ["In -> strip.text", "strip.Output -> Out"]\n#' + "a" * 20_000
        return server.http.post(f"{controller}/Upload", json={"name": "large", "description": description})

    empty = room()
    ok(upload())
    ok(upload())
    job = ok(server.http.post(JOBS, json={"workflow": "large", "inputs": {"In": "a"}}), 202).headers["Location"]
    ok(server.http.get(job, params={"wait": 30}))
    for _ in range(8):
        ok(server.instance("large", controller).get("/Stop"))
    left = room()
    assert 3 * 20_000 + 9 * 256 < empty - left < 4 * 20_000
    ok(upload())
    refused(upload(), "stored_bytes")
    left = room()
    server.crash_and_restart()
    assert room() == left
    ok(server.http.delete(job))
    ok(server.http.delete("/aifu/v1/workflows/large"))
    ok(server.http.delete(f"{controller.rpartition('/')[0]}/Controller/{controller.rpartition('/')[2]}"))
    assert room() == empty
