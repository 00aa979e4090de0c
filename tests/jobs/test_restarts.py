import base64
import json
import os
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from harness import Site, ok, until


def test_no_job_result_or_webhook_is_lost_to_a_kill(own_desk, tmp_path):
    desk, data, status, heard = own_desk(), os.urandom(600_000), [500], set()

    def answer(request):
        if (now := status[0]) == 200:
            heard.add(json.loads(request.body)["data"]["id"])
        return now, b""

    with Site(answer) as site:
        done = desk.ended(desk.submit("mirror", {"data": base64.b64encode(data).decode()}, webhook=site.url))
        until(lambda: site.requests)
        secret = desk.server.http.get("/aifu/v1/webhook-secret").json()
        ok(desk.server.upload("mine", "In -> narrow.path", "narrow.Output -> Out"))
        jobs = [desk.submit("mine", {"In": f"{tmp_path}/gate"}, webhook=site.url) for _ in range(5)]
        ok(desk.server.upload("mine", "In -> shout.text", "shout.Loud -> Other"))
        desk.running(jobs[1])
        desk.server.kill()
        status[0] = 200
        (tmp_path / "gate").touch()
        desk.server.start()

        assert [desk.ended(job)["outputs"] for job in jobs] == [{"Out": f"{tmp_path}/gate"}] * 5
        assert desk.get(done["id"]) == done
        assert desk.server.http.get("/aifu/v1/webhook-secret").json() == secret
        until(lambda: heard == {done["id"], *jobs})


@pytest.mark.slow
def test_a_job_that_kills_the_server_is_given_up_and_its_neighbour_is_not(own_desk, tmp_path):
    desk = own_desk()
    server = desk.server
    innocent = desk.submit("narrow", {"path": f"{tmp_path}/runs.go"})
    guilty = desk.submit("fatal", {"path": f"{tmp_path}/runs"})
    desk.running(guilty)
    (tmp_path / "runs.go").touch()
    for _ in range(4):
        server.process.wait(60)
        try:
            server.crash_and_restart()
        except AssertionError:  # it may die again before it has announced itself
            continue
    assert desk.ended(guilty)["error"]["kind"] == "Interrupted"
    assert (desk.ended(innocent)["state"], (tmp_path / "runs").read_text()) == ("succeeded", "....")


@pytest.mark.slow
def test_a_shutdown_wakes_those_who_wait_and_puts_running_jobs_back(own_desk, rows, tmp_path):
    desk = own_desk()
    job = desk.submit("narrow", {"path": f"{tmp_path}/gate"})
    desk.running(job)
    sent = []
    with ThreadPoolExecutor() as threads:
        trace = {"trace": lambda event, _: sent.append(event)}
        waiting = threads.submit(desk.ask, "GET", f"/{job}?wait=300", extensions=trace)
        until(lambda: "http11.receive_response_headers.started" in sent)
        assert desk.server.stop() == 0
        ok(waiting.result(), 503)
    assert rows(desk.server, "jobs WHERE state = 'queued' AND strikes = 0") == 1
    (tmp_path / "gate").touch()
    desk.server.start()
    assert desk.ended(job)["state"] == "succeeded"


@pytest.mark.slow
def test_a_job_whose_module_is_missing_is_kept_until_it_is_back(own_desk, tmp_path):
    desk = own_desk()
    server, source = desk.server, desk.server.home / "store/jobs.py"
    done = desk.ended(desk.submit("flaky", {"path": f"{tmp_path}/runs"}))
    job = desk.submit("narrow", {"path": f"{tmp_path}/gate"})
    server.kill()
    (tmp_path / "gate").touch()
    source.rename(tmp_path / "away")
    server.start()
    assert "narrow" in until(lambda: desk.get(job, wait=0.2).get("reason"))
    assert desk.get(done["id"]) == done
    (tmp_path / "away").rename(source)
    server.crash_and_restart()
    assert desk.ended(job)["state"] == "succeeded"


@pytest.mark.slow
def test_results_expire_and_leave_nothing_but_waiting_jobs_stay(own_desk, rows, tmp_path):
    desk = own_desk("[jobs]\nkeep_seconds = 0.3")
    waiting = desk.submit("narrow", {"path": f"{tmp_path}/gate"})
    job = desk.submit("shout", {"text": "a" * 600_000})
    until(lambda: desk.ask("GET", f"/{job}").status_code == 404)
    desk.running(waiting)
    ok(desk.ask("POST", f"/{waiting}/cancel"))
    desk.server.crash_and_restart()
    until(lambda: not rows(desk.server, "jobs", "messages", "chunks"))


@pytest.mark.slow
def test_a_removed_account_takes_its_jobs_webhooks_and_secret_along(own_desk, rows, tmp_path):
    desk = own_desk("[limits]\nidle_seconds = 1")
    leaver = desk.other("leaver")
    with Site(lambda _: (500, b"")) as site:
        leaver.submit("shout", {"text": "a"}, webhook=site.url)
        leaver.submit("await_file", {"path": f"{tmp_path}/gate"})
        until(lambda: site.requests and (tmp_path / "gate.began").exists())
        mine = desk.ended(desk.submit("shout", {"text": "a"}))
        desk.server.accounts.remove("leaver")
        until(lambda: rows(desk.server, "jobs", "webhooks", "entries") == 1)
    until((tmp_path / "gate.cancelled").exists)
    assert desk.get(mine["id"]) == mine


@pytest.mark.slow
@pytest.mark.sqlite
def test_a_queued_job_runs_though_the_clock_was_set_back(own_desk, tmp_path):
    desk = own_desk()
    job = desk.submit("narrow", {"path": f"{tmp_path}/gate"})
    desk.server.stop()
    with closing(sqlite3.connect(desk.server.home / "data/state.db")) as database, database:
        half = "checksum = checksum % 4294967296"  # the half that has no times
        assert database.execute(f"UPDATE jobs SET due = due + 86400, {half}").rowcount == 1
    (tmp_path / "gate").touch()
    desk.server.start()
    assert desk.ended(job)["state"] == "succeeded"
