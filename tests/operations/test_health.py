import resource
import sys

import pytest
from harness import LONG_DRAIN, ok, until

STRANGER = {"Authorization": ""}


def health(server, status=200, **headers):
    return ok(server.http.get("/healthz", headers=headers), status).json()


def test_anyone_may_ask(watched):
    assert health(watched, **STRANGER) == {"status": "ok"}
    assert ok(watched.http.head("/healthz", headers=STRANGER)).headers["Cache-Control"] == "no-store"


def test_a_module_that_cannot_start_degrades_it_until_it_runs_again(own_server, modules):
    server = own_server(files=modules)
    server.write("store/broken", "")
    ok(server.run("apart", text="a"), 503)
    assert "while starting" in health(server)["modules"]["apart"]
    assert 'aifu_module_up{module="apart"} 0.0' in server.http.get("/metrics").text
    for others in STRANGER, server.bearer(scopes=["data"]), {"Authorization": "Bearer wrong"}:
        assert health(server, **others) == {"status": "degraded"}

    (server.home / "store/broken").unlink()
    until(lambda: server.run("apart", text="a").is_success)
    assert health(server) == {"status": "ok"}


@pytest.mark.skipif(sys.platform != "linux", reason="changes another process's limits")
def test_it_fails_while_the_journal_cannot_be_written_and_recovers_by_itself(own_server, tmp_path):
    server = own_server("[limits]\nsession_seconds = 1")  # makes housekeeping frequent
    instance = server.instance("await_file")
    ok(instance.send("path", str(tmp_path / "gate")))
    limits = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (1, limits[1]))
    (tmp_path / "gate").touch()
    until(lambda: "await_file" in instance.status()["modules"] and server.http.get("/healthz").status_code == 503)
    assert server.http.post("/MPAI/AIFU/Controller").status_code in (503, 507)
    assert health(server, 503).keys() == {"status", "state"}
    assert health(server, 503, **STRANGER) == {"status": "failing"}
    assert "aifu_state_writable 0.0" in server.http.get("/metrics").text

    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, limits)
    until(lambda: server.http.get("/healthz").json() == {"status": "ok"})

    # It recovers too if no write is waiting.
    ok(server.http.delete(f"/MPAI/AIFU/Controller/{instance.status()['controller']}"))
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (1, limits[1]))
    assert server.http.post("/MPAI/AIFU/Controller").status_code in (503, 507)
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, limits)
    until(lambda: server.http.get("/healthz").json() == {"status": "ok"})


def test_it_says_so_while_the_server_stops(own_server, tmp_path):
    server = own_server(environment=LONG_DRAIN)
    ok(server.instance("await_file").send("path", str(tmp_path / "file")))
    until((tmp_path / "file.began").exists)
    server.process.terminate()
    until(lambda: server.http.get("/healthz").status_code == 503)
    assert health(server, 503) == {"status": "stopping"}
