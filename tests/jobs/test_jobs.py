import base64
import os
from pathlib import Path

import pytest
from harness import ok, until


@pytest.mark.parametrize(
    ("workflow", "inputs"),
    [
        ("shout", {"text": "größe"}),
        ("parity", {"number": 3}),
        ("words", {"text": "a b c"}),
        ("words", {"text": ""}),
        ("Tally", {"amount": 4}),
        ("flip", {"point": {"x": 1, "y": 2, "label": "p"}}),
        ("mirror", {"data": base64.b64encode(os.urandom(1_500_000)).decode()}),
    ],
    ids=["text", "branch", "stream", "empty stream", "class", "struct", "large"],
)
def test_a_job_gives_the_outputs_that_a_run_gives(desk, workflow, inputs):
    job = desk.ended(desk.submit(workflow, inputs))
    assert (job["state"], job["progress"], job["attempts"]) == ("succeeded", 1, 1)
    assert job["outputs"] == ok(desk.server.run(workflow, **inputs)).json()["outputs"]


def test_a_failure_names_the_module_and_only_an_admin_gets_the_rest(desk):
    job = desk.ended(desk.submit("shout", {"text": "fail"}))
    assert (job["state"], job["error"]["module"], job["error"]["status"]) == ("failed", "shout", 500)
    assert "outputs" not in job and "words for the log" in job["error"]["exception_message"]
    assert (
        "for the log"
        not in ok(desk.server.http.get(f"/aifu/v1/jobs/{job['id']}", headers=desk.server.bearer(scopes={"data"}))).text
    )
    assert not any(key.startswith("_") for key in [*job["error"], *desk.server.run("shout", text="fail").json()])
    assert job["error"]["request_id"] == job["id"] and job["id"] in desk.server.log


def test_an_output_that_json_cannot_hold_fails_the_job_and_names_the_port(desk):
    job = desk.ended(desk.submit("ratio", {"top": 1, "bottom": 0}))
    assert (job["state"], job["error"]["port"]) == ("failed", "Output")


@pytest.mark.parametrize(
    ("change", "status", "words"),
    [
        ({"workflow": "shuot"}, 404, "shout"),
        ({"inputs": {}}, 400, "text"),
        ({"inputs": {"text": 5}}, 400, "text"),
        ({"webhok": "x"}, 400, "webhok"),
        ({"retries": -1}, 400, "retries"),
        ({"webhook": "not a url"}, 422, "URL"),
    ],
)
def test_a_bad_submission_is_refused_with_its_cause_and_makes_no_job(desk, change, status, words):
    before = desk.page(limit=1)
    refused = ok(desk.ask("POST", json={"workflow": "shout", "inputs": {"text": "a"}} | change), status)
    assert words in refused.json()["detail"]
    assert [job["id"] for job in desk.page(limit=1)["jobs"]] == [job["id"] for job in before["jobs"]]


def test_jobs_belong_to_one_account_and_to_the_data_plane(desk):
    job = desk.submit("shout", {"text": "a"})
    control = desk.server.bearer(scopes=["control", "admin"])
    for method, tail in (("GET", ""), ("POST", "/cancel"), ("DELETE", "")):
        ok(desk.second.ask(method, f"/{job}{tail}"), 404)
        ok(desk.ask(method, f"/{job}{tail}", headers=control), 403)
    assert desk.ended(job)["state"] == "succeeded"


def test_a_repeated_key_makes_one_job(desk):
    def post(text):
        return desk.ask("POST", json={"workflow": "shout", "inputs": {"text": text}}, headers={"Idempotency-Key": "k"})

    first, again = ok(post("a"), 202), ok(post("a"), 202)
    assert (first.json(), first.headers["Location"]) == (again.json(), again.headers["Location"])
    ok(post("b"), 422)


@pytest.mark.parametrize(("method", "tail"), [("POST", "/cancel"), ("DELETE", "")])
def test_progress_shows_and_a_running_call_is_told_of_its_end(desk, tmp_path, method, tail):
    job = desk.submit("await_file", {"path": f"{tmp_path}/gate"})
    until(lambda: desk.get(job)["progress"] == 0.5)
    assert desk.get(job, wait=0.05)["state"] == "running"
    ok(desk.ask(method, f"/{job}{tail}"))
    until((tmp_path / "gate.cancelled").exists)
    after = desk.ask("GET", f"/{job}")
    assert after.json()["state"] == "cancelled" if tail else after.status_code == 404


def test_cancelling_leaves_an_ended_job_as_it_is(desk):
    job = desk.ended(desk.submit("shout", {"text": "a"}))
    ok(desk.ask("POST", f"/{job['id']}/cancel"))
    assert desk.get(job["id"]) == job


@pytest.mark.parametrize(("failures", "state", "runs"), [(2, "succeeded", 3), (3, "failed", 3), (-1, "failed", 1)])
def test_a_failure_is_retried_as_often_as_asked_and_a_rejection_never(desk, tmp_path, failures, state, runs):
    inputs = {"path": f"{tmp_path}/runs", "failures": failures}
    job = desk.ended(desk.submit("flaky", inputs, retries=2, retry_delay=0.02))
    assert (job["state"], job["attempts"], len((tmp_path / "runs").read_text())) == (state, runs, runs)


def test_a_job_that_waits_for_its_retry_shows_why_and_holds_up_no_other(desk, tmp_path):
    job = desk.submit("flaky", {"path": f"{tmp_path}/runs", "failures": 1}, retries=1, retry_delay=3600)
    until(lambda: "error" in desk.get(job))
    assert desk.ended(desk.submit("flaky", {"path": f"{tmp_path}/other"}))["state"] == "succeeded"
    assert (desk.get(job)["state"], (tmp_path / "runs").read_text()) == ("queued", ".")


def test_pages_hold_each_job_once_and_the_newest_first(desk):
    mine = desk.third
    jobs = [mine.ended(mine.submit("shout", {"text": text}))["id"] for text in ["a", "refuse", "b", "refuse", "c"]]
    pages = [mine.page(limit=2)]
    while pages[-1]["next"]:
        pages.append(mine.page(limit=2, cursor=pages[-1]["next"]))
    assert [[job["id"] for job in page["jobs"]] for page in pages] == [jobs[:2:-1], jobs[2:0:-1], jobs[:1]]
    assert [job["id"] for job in mine.page(state="failed")["jobs"]] == [jobs[3], jobs[1]]
    assert "failed" in ok(mine.ask("GET", "?state=faild"), 400).text


def test_an_account_whose_slow_jobs_fill_a_module_yields_it_to_another(desk, tmp_path):
    gates = [tmp_path / f"gate{number}" for number in range(6)]
    slow = [desk.submit("narrow", {"path": str(gate)}) for gate in gates]
    until(Path(f"{gates[1]}.runs").exists)
    (tmp_path / "open").touch()
    quick = [desk.second.submit("narrow", {"path": f"{tmp_path}/open"}) for _ in range(3)]
    assert desk.ended(desk.submit("shout", {"text": "a"}))["state"] == "succeeded"
    assert [desk.get(job)["state"] for job in slow] == ["running"] * 2 + ["queued"] * 4
    ok(desk.ask("POST", f"/{slow[-1]}/cancel"))

    gates[0].touch()  # one free slot serves all of the other account's jobs before a slow one takes it again
    assert [desk.second.ended(job)["state"] for job in quick] == ["succeeded"] * 3
    for gate in gates:
        gate.touch()
    assert [desk.ended(job)["state"] for job in slow] == ["succeeded"] * 5 + ["cancelled"]
    assert not Path(f"{gates[-1]}.runs").exists()


def test_jobs_that_are_slow_in_one_module_leave_their_other_modules_to_others(desk, tmp_path):
    ok(
        desk.server.upload(
            "slow-first", "In -> await_file.path", "await_file.Output -> narrow.path", "narrow.Output -> Out"
        )
    )
    slow = [desk.submit("slow-first", {"In": f"{tmp_path}/gate"}) for _ in range(2)]
    desk.running(slow[1])
    assert desk.second.ended(desk.second.submit("narrow", {"path": str(tmp_path)}))["state"] == "succeeded"
    (tmp_path / "gate").touch()
    assert [desk.ended(job)["state"] for job in slow] == ["succeeded"] * 2


@pytest.mark.slow
def test_limits_refuse_further_jobs_until_there_is_room_also_after_a_restart(own_desk, tmp_path):
    desk = own_desk("[limits]\njobs = 2\nstored_bytes = 20000")
    large = {"text": "a" * 12_000}
    kept = desk.ended(desk.submit("shout", large))["id"]
    waiting = [desk.submit("narrow", {"path": f"{tmp_path}/gate"}) for _ in range(2)]
    desk.server.crash_and_restart()
    assert "[limits] jobs" in ok(desk.post("shout", {"text": "a"}), 429).text
    ok(desk.ask("POST", f"/{waiting[0]}/cancel"))
    assert "stored_bytes" in ok(desk.post("shout", large), 429).text
    ok(desk.ask("DELETE", f"/{kept}"))
    ok(desk.post("shout", large), 202)


def test_the_inputs_of_ended_jobs_make_room_for_new_ones(own_server):
    server = own_server("[limits]\nstored_bytes = 250_000")

    def run_job():
        job = {"workflow": "strip", "inputs": {"text": "a".ljust(100_000)}}
        path = ok(server.http.post("/aifu/v1/jobs", json=job), 202).headers["Location"]
        assert server.http.get(f"{path}?wait=30").json()["outputs"] == {"Output": "a"}
        return path

    paths = [run_job() for _ in range(4)]
    assert [server.http.get(f"{path}/inputs").status_code for path in paths] == [410, 410, 200, 200]
