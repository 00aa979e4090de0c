"""A server takes work once it is warm, and lets running work finish when it is told to stop."""

import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import Server, ok, until

STORE = """
import os, time
from pathlib import Path
from aifu_server import aim

HOME = Path(__file__).parent.parent

def wait_for(name):
    (HOME / f"{name}.began").touch()
    while not (HOME / name).exists():
        time.sleep(0.01)
    return name

@aim(warm=lambda: wait_for("weights"))
def slow(name: str) -> str:
    return wait_for(name)

@aim
def large(size: int) -> bytes:
    wait_for("large")
    return bytes(size)

@aim(batch=1)
def batched(name: list[str]) -> list[str]:
    return [wait_for(name[0])]
"""


@pytest.fixture
def start(own_server):
    def start(seconds="60"):
        environment = {"AIFU_SERVER__DRAIN_SECONDS": seconds}
        return own_server(samples=None, files={"store/a.py": STORE}, environment=environment)

    return start


def ready(server):
    return server.http.get("/readyz").json()["status"]


def began(server, name):
    until((server.home / f"{name}.began").exists)


def test_a_deploy_from_warming_to_draining(start):
    server = start()
    assert ok(server.http.get("/readyz"), 503).json() == {"status": "loading", "modules": {"slow": "It is loading."}}
    ok(server.http.get("/healthz"))
    server.write("weights", "")
    server.process.send_signal(signal.SIGHUP)
    until(lambda: ready(server) == "ok")
    instance = server.instance("slow")
    batches = [server.instance("batched") for _ in range(3)]
    with ThreadPoolExecutor(8) as pool:
        for each in (instance, *batches):
            ok(each.send("name", "queued"))
        reads = [pool.submit(each.receive, "Output") for each in (instance, *batches)]
        job = ok(server.http.post("/aifu/v1/jobs", json={"workflow": "slow", "inputs": {"name": "job"}}), 202)
        waited = pool.submit(server.http.get, job.headers["Location"], params={"wait": 60})
        began(server, "job")
        run = pool.submit(server.run, "slow", name="run")
        began(server, "run")
        until(lambda: "aifu_waiting_readers 4" in server.http.get("/metrics").text)
        server.process.terminate()
        until(lambda: ready(server) == "stopping")
        assert ok(server.run("slow", name="new"), 503).headers["Retry-After"]
        server.write("run", "")
        server.write("queued", "")
        server.write("job", "")
        assert ok(waited.result()).json()["outputs"] == {"Output": "job"}
        assert ok(run.result()).json()["outputs"] == {"Output": "run"}
        assert [read.result() for read in reads] == ["queued"] * 4
    assert server.process.wait(20) == 0


@pytest.mark.parametrize("second", [pytest.param(False, marks=pytest.mark.slow), True], ids=["late", "second signal"])
def test_calls_that_cannot_finish_get_503(start, second):
    server = start(seconds="60" if second else "0.2")
    with ThreadPoolExecutor() as pool:
        run = pool.submit(server.run, "batched", name="never")
        began(server, "never")
        server.process.terminate()
        if second:
            until(lambda: ready(server) == "stopping")
            server.process.send_signal(signal.SIGINT)
        assert "shutting down" in ok(run.result(), 503).text
    assert server.process.wait(20) == 0


@pytest.mark.slow
@pytest.mark.parametrize("answering", [False, True])
def test_a_slow_reader_gets_the_whole_of_a_large_answer(start, answering):
    server = start()

    def fetch():
        with server.http.stream("POST", "/aifu/v1/run/large", json={"inputs": {"size": 30_000_000}}) as answer:
            server.write("answer.began", "")
            return sum(time.sleep(0.015) or len(chunk) for chunk in answer.iter_bytes(200_000))

    with ThreadPoolExecutor() as pool:
        size = pool.submit(fetch)
        if answering:
            server.write("large", "")
        began(server, "answer" if answering else "large")
        server.process.terminate()
        if not answering:
            until(lambda: ready(server) == "stopping")
            server.write("large", "")
        assert size.result() > 40_000_000
    assert server.process.wait(20) == 0


@pytest.mark.slow
def test_a_signal_ends_a_store_that_is_still_importing_even_if_it_catches_everything(tmp_path):
    stubborn = STORE + "\nwhile True:\n    try: wait_for('never')\n    except BaseException: pass"
    server = Server(tmp_path, files={"store/a.py": stubborn}, samples=None)
    with subprocess.Popen(server.command("serve", "--port", "0")) as process:
        try:
            began(server, "never")
            process.terminate()
            assert process.wait(20) == 0
        finally:
            process.kill()
