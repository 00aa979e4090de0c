"""`aifu serve --workers`."""

import os
import re
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import httpx
import psutil
import pytest
from harness import Server, ok, until

pytestmark = pytest.mark.slow

PID = {"store/pid.py": "import os\nfrom aifu_server import aim\n@aim\ndef pid(text: str) -> int: return os.getpid()"}


@pytest.fixture
def server(tmp_path, request):
    with Server(tmp_path, f"state.lease_seconds = {getattr(request, 'param', 60)}", files=PID) as server:
        server.start("--workers", "2").http.headers["Connection"] = "close"  # so that each request may meet any worker
        yield server


def answered(server, path, **options):
    def attempt():
        with suppress(httpx.TransportError):
            answer = server.http.post(path, **options)
            return answer.status_code != 503 and ok(answer)

    return until(attempt).json()


def is_running(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE


def both_workers(server):
    """Returns their ids, and how many calls it took to meet both."""
    seen = []
    until(lambda: seen.append(answered(server, "/aifu/v1/run/pid", content="a")) or len(set(seen)) == 2)
    return set(seen), len(seen)


def test_workers_share_a_port_and_their_metrics_and_stop_together(server):
    pids, calls = both_workers(server)
    for _ in range(6):
        metrics = ok(server.http.get("/metrics")).text
        assert f'aifu_module_calls_total{{module="pid"}} {calls}.0' in metrics
        assert 'aifu_module_up{module="pid"} 1.0' in metrics and "\naifu_primary 1.0" in metrics
    assert server.stop() == 0 and not any(map(psutil.pid_exists, pids))
    assert server.log.count("aifu is serving") == 1 and not re.search("ERROR|Traceback", server.log), server.log


@pytest.mark.parametrize(("how", "server"), [(signal.SIGKILL, 60), (signal.SIGSTOP, 5)], indirect=["server"])
def test_a_primary_that_dies_or_freezes_is_replaced_and_nothing_is_lost(server, how):
    both_workers(server)
    path = server.instance("tally").path + "/Exchange"

    def add(key):
        return answered(server, path, json={"inputs": {"amount": 1}}, headers={"Idempotency-Key": key})["outputs"][
            "Total"
        ]

    assert [add(key) for key in "abc"] == [1, 2, 3]
    primary = answered(server, "/aifu/v1/run/pid", content="a", headers={"AIFU-Session": "k"})
    os.kill(primary, how)
    assert [add(key) for key in "cde"] == [3, 4, 5]
    assert primary not in both_workers(server)[0]


def test_no_worker_outlives_the_supervisor_and_no_second_server_joins(server, tmp_path_factory):
    pids, _ = both_workers(server)
    for home, why in [(server, "Another aifu server"), (Server(tmp_path_factory.mktemp("other")), "Cannot listen")]:
        command = home.command("serve", "--workers", "2", "--port", str(server.port))
        assert why in subprocess.run(command, capture_output=True, text=True, timeout=60).stderr
    server.process.kill()
    until(lambda: not any(map(is_running, pids)))


def test_a_wrong_setting_is_reported_once(tmp_path):
    command = Server(tmp_path, "[gateways.nonesuch]").command("serve", "--workers", "3", "--port", "0")
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr.count("no such gateway")) == (1, 1)


def test_all_workers_listen_once_the_server_is_announced(server):
    connections = (
        each for worker in psutil.Process(server.process.pid).children() for each in worker.net_connections()
    )
    assert sum(each.status == "LISTEN" and each.laddr.port == server.port for each in connections) == 2


def test_a_stop_before_all_workers_listen_still_shows_the_first_password(tmp_path):
    (tmp_path / "store").mkdir()
    (tmp_path / "store/slow.py").write_text(
        "import os, time\nif os.path.exists('first'):\n    open('second', 'w'); time.sleep(600)\nopen('first', 'w')"
    )
    command = [sys.executable, "-m", "aifu_server", "serve", "--workers", "2", "--port", "0", "--home", tmp_path]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as process:
        try:
            until((tmp_path / "second").exists, 120)
            process.terminate()
            assert process.communicate(timeout=60)[0].count("password: ") == 1
        finally:
            process.kill()


def test_the_next_start_removes_the_sockets_of_a_killed_server(tmp_path):
    # pytest's own folders have paths too long for a socket.
    with tempfile.TemporaryDirectory() as folder, Server(tmp_path, environment={"TMPDIR": folder}) as server:
        workers = psutil.Process(server.start("--workers", "2").process.pid).children()
        server.kill()
        until(lambda: not any(is_running(each.pid) for each in workers))
        [left] = Path(folder).iterdir()
        server.port = 0
        assert server.start("--workers", "2") and not left.exists()
        assert server.stop() == 0 and not list(Path(folder).iterdir())
