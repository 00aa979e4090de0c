import json
import re
import threading
import time
from email.utils import formatdate

import pytest
from harness import Site, ok, until
from manual import blocks
from standardwebhooks import Webhook, WebhookVerificationError


def secret(desk):
    return ok(desk.server.http.get("/aifu/v1/webhook-secret", headers=desk.headers)).json()["secret"]


def test_a_webhook_is_signed_with_its_accounts_secret_as_the_manual_says(desk):
    with Site() as site:
        job = desk.submit("shout", {"text": "refuse"}, webhook=f"{site.url}/hook?token=a%2Fb")
        request = until(lambda: site.requests)[0]
    names = {"secret": secret(desk), "body": request.body, "headers": dict(request.headers)}
    exec(blocks("docs/jobs.md", "python")[0], names)
    assert (request.path, names["event"]["type"], names["job_id"]) == ("/hook?token=a%2Fb", "job.failed", job)
    with pytest.raises(WebhookVerificationError):
        Webhook(secret(desk.second)).verify(request.body, dict(request.headers))


def test_a_refused_webhook_comes_again_even_if_its_job_is_deleted(desk):
    with Site(lambda _: (200, b"") if site.requests else (302, b"", {"Location": "/elsewhere"})) as site:
        job = desk.submit("shout", {"text": "a"}, webhook=f"{site.url}/hook")
        desk.ended(job)
        ok(desk.ask("DELETE", f"/{job}"))
        first, second = until(lambda: len(site.requests) == 2 and site.requests)
    assert (second.path, second.body, second.headers["webhook-id"]) == (
        "/hook",
        first.body,
        first.headers["webhook-id"],
    )


def test_a_receiver_that_hangs_gets_few_connections_and_delays_no_other(desk):
    release, held = threading.Event(), []

    def answer(request):
        if request.path == "/hangs":
            held.append(request)
            release.wait(60)
        return 200, b""

    with Site(answer) as site:
        site.socket.listen(128)
        try:
            stuck = [desk.submit("strip", {"text": "a"}, webhook=f"{site.url}/hangs") for _ in range(30)]
            desk.ended(stuck[-1])
            desk.submit("strip", {"text": "a"}, webhook=f"{site.url}/answers")
            assert until(lambda: site.requests)[0].path == "/answers"
            assert len({request.headers["webhook-id"] for request in held}) < len(stuck)
        finally:
            release.set()
        until(lambda: {json.loads(each.body)["data"]["id"] for each in site.requests} >= set(stuck))


def test_410_ends_a_webhook_and_retry_after_delays_one(desk):
    answers = {
        "/gone": (410, b""),
        "/seconds": (429, b"", {"Retry-After": 600}),
        "/odd": (503, b"", {"Retry-After": "?"}),
    }
    answers["/date"] = 503, b"", {"Retry-After": formatdate(time.time() + 900, usegmt=True)}
    answers["/never"] = 503, b"", {"Retry-After": "9" * 400}
    with Site(lambda request: answers[request.path]) as site:
        jobs = [desk.submit("shout", {"text": "a"}, webhook=site.url + path) for path in answers]
        logged = [
            until(lambda job=job: re.search(rf"{job} (?:is given up|will be sent again in (\d+))", desk.server.log))
            for job in jobs
        ]
    assert [each[1] and int(each[1]) for each in logged] == [None, 600, 1, pytest.approx(880, abs=21), 28_800]


def test_after_a_rotation_both_secrets_verify_and_an_older_one_does_not(desk):
    def rotate():
        return ok(desk.server.http.post("/aifu/v1/webhook-secret/rotate", headers=desk.headers)).json()["secret"]

    oldest, old, new = secret(desk), rotate(), rotate()
    with Site() as site:
        job = desk.submit("shout", {"text": "a"}, webhook=site.url)
        request = until(lambda: site.requests)[0]
    assert secret(desk) == new
    assert [Webhook(each).verify(request.body, dict(request.headers))["data"]["id"] for each in (old, new)] == [job] * 2
    with pytest.raises(WebhookVerificationError):
        Webhook(oldest).verify(request.body, dict(request.headers))
