import json
import os
import shutil
import socket
import ssl
import subprocess
import sys
import time
from contextlib import closing
from http.client import HTTPSConnection
from pathlib import Path

import httpx
import pytest
from harness import PORT_DATA, SAMPLES, ok, until
from manual import blocks, needs

from aifu_server import testing
from aifu_server.cli.init import FILES
from aifu_server.client import Unavailable


@pytest.fixture(scope="module")
def throwaway():
    with testing.serve(SAMPLES) as server:
        yield server
    assert not Path(server.ca).exists() and not (SAMPLES / "data").exists() and not (SAMPLES / "certs").exists()


@pytest.fixture(scope="module")
def http(throwaway):
    trust, account = ssl.create_default_context(cafile=throwaway.ca), (throwaway.user, throwaway.password)
    with httpx.Client(base_url=throwaway.url, verify=trust, auth=account, trust_env=False, timeout=30) as client:
        yield client


def spoil(http, operation, effect, **more):
    return http.post("/aifu/v1/faults", json={"operation": operation, "effect": effect, **more})


def create(http):
    return http.post("/MPAI/AIFU/Controller")


def test_faults_come_in_order_and_then_end(http):
    for status in (503, 401, 418):
        ok(spoil(http, "Create", "status", status=status, times=2))
    answers = [create(http) for _ in range(7)]
    assert [each.status_code for each in answers] == [503, 503, 401, 401, 418, 418, 201]
    assert "Retry-After" in answers[0].headers and "WWW-Authenticate" in answers[2].headers
    ok(spoil(http, "Create", "delay", seconds=0.2))
    began = time.monotonic()
    assert create(http).status_code == 201 and time.monotonic() - began >= 0.19
    ok(spoil(http, "Create", "lose_answer", times=9))
    ok(http.delete("/aifu/v1/faults"))
    ok(create(http), 201)


def test_a_lost_answer_has_had_its_effect_also_under_an_alias(http):
    controller = "/MPAI/AIFU/" + create(http).json()["id"]
    wid = http.post(f"{controller}/AIW/Start", json={"workflow": "shout"}).json()["id"]
    ok(spoil(http, "Input", "lose_answer"))
    with pytest.raises(httpx.TransportError):
        http.post(f"{controller}/MODULE/{wid}/Input/text", content=b"a", headers=PORT_DATA)
    assert ok(http.get(f"{controller}/AIW/{wid}/Output/Loud")).text == "A"


def test_the_sdk_rides_out_lost_answers(http, throwaway):
    for operation in ("Start", "Input", "Output"):
        ok(spoil(http, operation, "lose_answer"))
    with throwaway.client() as client, client.start("tally") as tally:
        tally.send("amount", 3)
        assert (tally.receive("Total"), tally.exchange(amount=1)) == (3, {"Total": 4})


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        ({"operation": "Craete"}, "Did you mean 'Create'"),
        ({"effect": "explode"}, "'explode'"),
        ({"effect": "status"}, "needs `status`"),
        ({"seconds": 1}, "takes no `seconds`"),
        ({"effect": "status", "status": 200}, "status"),
        ({"time": 2}, "time"),
        ({"times": 0}, "times"),
    ],
)
def test_a_wrong_fault_is_refused_by_name(http, fault, named):
    assert named in ok(spoil(http, **{"operation": "Create", "effect": "lose_answer", **fault}), 400).json()["detail"]
    ok(create(http), 201)


def test_an_ordinary_server_has_no_faults(server):
    ok(spoil(server.http, "Create", "lose_answer"), 404)


@pytest.mark.slow
def test_it_leaves_the_homes_address_and_certificates_aside(tmp_path, throwaway):
    (tmp_path / "store").mkdir()
    (tmp_path / "store/text.py").write_text("print('loading')\n" + FILES["store/text.py"])
    port = throwaway.url.rpartition(":")[2]
    (tmp_path / "aifu.toml").write_text(
        f'server = {{ port = {port}, public_url = "https://example.org" }}\n'
        'tls.cert = "gone"\nauth.schemes = ["digest"]'
    )
    with testing.serve(tmp_path) as server, server.client() as client:
        assert (server.token, client.run("shout", text="a")) == (None, {"Loud": "A"})
    with pytest.raises(Unavailable, match="did not start"), testing.serve(tmp_path / "mistyped"):
        pass


@pytest.mark.slow
def test_it_ends_with_a_test_that_is_killed():
    code = "from aifu_server.testing import *\nwith serve() as s: print(s.url, s.ca, flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=SAMPLES, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as test:
        url, ca = test.stdout.readline().decode().split()
        test.kill()
    until(lambda: not Path(ca).parents[1].exists())
    Path(ca).parents[2].rmdir()
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2])))


@pytest.mark.slow
def test_the_manuals_harnesses_work(tmp_path):
    needs(shutil.which("node"), "node")
    for text in (*blocks("docs/testing.md", "python"), *blocks("docs/testing.md", "js")):
        file = tmp_path / text.split()[1]
        file.parent.mkdir(exist_ok=True)
        file.write_text(text)
    script = "\n".join(["aifu init > /dev/null", *blocks("docs/testing.md", "sh"), "pytest -q"])
    environment = os.environ | {"PATH": f"{sys.prefix}/bin:{os.environ['PATH']}", "NO_PROXY": "localhost"}
    done = subprocess.run(["bash", "-ec", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout.startswith("HELLO\n"), done.stdout + done.stderr
    assert (tmp_path / "conformance.xml").exists()


@pytest.mark.slow
def test_a_module_that_blocks_the_loop_does_not_keep_it(tmp_path):
    (tmp_path / "store").mkdir()
    (tmp_path / "store/stuck.py").write_text(
        "import time, aifu_server\n@aifu_server.aim\nasync def stuck() -> None: open('began', 'w'); time.sleep(600)"
    )
    command = [sys.executable, "-m", "aifu_server", "serve", "--temporary"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as process:
        try:
            told = json.loads(process.stdout.readline())
            trust = ssl.create_default_context(cafile=told["ca"])
            with closing(HTTPSConnection(httpx.URL(told["url"]).netloc.decode(), context=trust)) as connection:
                connection.request("POST", "/aifu/v1/run/stuck", headers={"Authorization": f"Bearer {told['token']}"})
                until((tmp_path / "began").exists)
            process.terminate()
            assert (process.wait(20), process.stdout.read(), Path(told["ca"]).exists()) == (0, b"", False)
        finally:
            process.kill()
