"""Restarts, expiry, timeouts, and the ways in without a token."""

import threading

import pytest
from gateways.troubles import answer_during_shutdown
from gateways.vesta import TOKEN, Caller, fault, home
from harness import LONG_DRAIN, Site, ok, until

pytestmark = pytest.mark.slow


def test_results_counters_and_waiting_jobs_survive_a_kill_and_only_ended_jobs_expire(own_server, tmp_path):
    with Site(lambda _: (200, b"hello")) as site:
        server = own_server(**home(site))
        caller = Caller(server)
        done = caller.ended(job := caller.submit("shoutdoc/annotate/trusted?ann_doc_id=too"))
        assert done[0] == "SUCCESS"
        assert fault(caller.ask("POST", f"shoutdoc/annotate?doc_url={site.url}")) == (400, 207)
        _, waiting, revoked = (caller.submit(f"steps/process?path={tmp_path}/gate") for _ in range(3))
        caller.status(revoked, "cancel")
        stats = caller.get("steps/stats")
        server.write("aifu.toml", home(site, options="result_ttl = 0.2")["settings"])
        server.crash_and_restart()
    assert (caller.status(job), caller.status(revoked)[0]) == (done, "REVOKED")
    assert caller.get("steps/stats") == stats and stats["invocations"] == 3
    behind, brief = caller.submit(f"steps/process?path={tmp_path}/gate"), caller.submit("shout/process?text=a")
    assert caller.reaches(brief, "EXPIRED") is None
    assert (caller.status(brief, "cancel"), caller.status(behind)) == (("EXPIRED", None), ("PENDING", None))
    assert caller.get("shout/stats")["invocations"] == 1
    (tmp_path / "gate.end").touch()
    assert caller.ended(waiting)[0] == "SUCCESS"


def test_storing_is_tried_again_after_a_timeout(own_server):
    arrivals, release = [], threading.Event()

    def answer(request):
        arrivals.append(request.body)
        if len(arrivals) == 1:
            release.wait(60)
        return 204, b""

    with Site(answer) as site:
        state, _ = Caller(own_server(**home(site))).run("shout/process?text=a&ann_doc_id=a")
        release.set()
    assert state == "SUCCESS" and arrivals == [arrivals[0]] * 2


def test_a_public_status_needs_only_the_uuid_and_a_shutdown_is_503(own_server, tmp_path):
    with Site() as site:
        server = own_server(**home(site, options="public_status = true"), environment=LONG_DRAIN)
    anyone = Caller(server, "")
    running, waiting = (Caller(server).submit(f"steps/process?path={tmp_path}/gate") for _ in range(2))
    anyone.reaches(running, "STARTED")
    assert anyone.status(waiting, "steps/cancel")[0] == "REVOKED"
    assert fault(anyone.ask("POST", "shout/process?text=a")) == (401, 101)
    native = server.http.post("/aifu/v1/jobs", json={"workflow": "shout", "inputs": {"text": "a"}}).json()["id"]
    for path in (f"status?uuid={native}", f"shout/status?uuid={running}"):
        assert fault(anyone.ask("GET", path)) == (400, 203)
    status, body = answer_during_shutdown(server, "/vesta/shout/process?text=a", {"Authorization": TOKEN}, b" ")
    assert (status, body["description"], body["vesta"]["code"]) == (503, "Service temporarily unavailable", 205)
    assert fault(anyone.ask("GET", "shout/stats")) == (503, 205)


def test_anonymous_callers_must_be_local_and_an_id_needs_its_template(own_server):
    server = own_server("""
        [gateways.vesta]
        prefix = "/a/b"
        anonymous = true
        services.shout = { workflow = "shout", inputs.text = "Text", outputs.loud = "Loud" }
    """)
    job = ok(server.http.post("/a/b/shout/process?text=a")).json()["uuid"]
    until(lambda: server.http.get(f"/a/b/status?uuid={job}").json()["status"] == "SUCCESS")
    assert fault(server.http.get(f"/a/b/status?uuid={job}", headers={"X-Forwarded-For": "192.0.2.1"})) == (401, 101)
    for tail in ("/doc?text=a", "?text=a&ann_doc_id=a"):
        assert fault(server.http.post(f"/a/b/shout/process{tail}")) == (400, 105)
