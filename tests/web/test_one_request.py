"""Streams in one request, and sessions."""

import json
from urllib.parse import quote

import pytest
from harness import ok

from aifu_server.web.http.events import prefers_events

EVENTS = {"Accept": "text/event-stream"}


def events(response):
    assert ok(response).headers["Content-Type"] == "text/event-stream"
    parsed = (dict(line.split(": ", 1) for line in each.splitlines()) for each in response.text.split("\n\n")[:-1])
    return [(each.get("event"), json.loads(each["data"])) for each in parsed]


def add(server, key, amount, **headers):
    headers = {"AIFU-Session": key.encode(), **headers}
    return server.http.post("/aifu/v1/run/tally", json={"inputs": {"amount": amount}}, headers=headers)


@pytest.mark.parametrize(
    ("accept", "streams"),
    [
        ("text/event-stream", True),
        ("*/*, Text/Event-Stream", True),
        ("application/json;q=0.5, text/event-stream", True),
        ("application/json, text/event-stream", False),
        ("text/event-stream;q=0", False),
        ("text/event-stream;q=0.5, */*", False),
        ("", False),
    ],
)
def test_events_are_sent_only_when_they_are_preferred(accept, streams):
    assert prefers_events(accept) == streams


def test_run_and_exchange_send_each_message_and_then_done(server):
    expected = [(None, {"port": "Word", "value": word}) for word in ("a", "b")] + [("done", {})]
    assert events(server.http.post("/aifu/v1/run/words", content="a b", headers=EVENTS)) == expected
    assert events(server.instance("words").post("/Exchange", content="a b", headers=EVENTS)) == expected
    assert events(server.http.post("/aifu/v1/run/words", content="", headers=EVENTS)) == expected[-1:]


def test_what_fails_before_the_first_message_has_its_usual_status(server):
    assert ok(server.http.post("/aifu/v1/run/shout", content="refuse", headers=EVENTS), 422).json()["module"] == "shout"


def test_a_failure_after_a_message_is_the_last_event(server):
    ok(server.upload("shout-each", "Text -> words.text", "words.Word -> shout.text", "shout.Loud -> Loud"))
    first, (name, problem) = events(server.http.post("/aifu/v1/run/shout-each", content="a refuse b", headers=EVENTS))
    assert (first[1]["value"], name, problem["status"], problem["module"]) == ("A", "failure", 422, "shout")


@pytest.mark.parametrize("accept", ["application/json", "text/event-stream"])
def test_a_repeated_request_to_a_session_takes_effect_once(server, accept):
    headers = {"Accept": accept, "Idempotency-Key": "same"}
    assert ok(add(server, accept, 3, **headers)).text == ok(add(server, accept, 3, **headers)).text
    ok(add(server, accept, 4, **headers), 422)
    assert ok(add(server, accept, 1)).json() == {"outputs": {"Total": 4}}


def test_sessions_are_listed_in_pages_and_deleted_whatever_their_key(server):
    second, keys = server.bearer("second"), ["a/b?c", "küche", "x y"]
    for key in keys:
        ok(add(server, key, 1, **second))
    first = ok(server.http.get("/aifu/v1/sessions?limit=2", headers=second)).json()
    rest = ok(server.http.get("/aifu/v1/sessions", params={"cursor": first["next"]}, headers=second)).json()
    assert ([each["key"] for each in first["sessions"] + rest["sessions"]], rest["next"]) == (keys, None)
    for key in keys:
        path = f"/aifu/v1/sessions/tally/{quote(key, safe='')}"
        ok(server.http.delete(path), 404)
        ok(server.http.delete(path, headers=second))
    assert ok(add(server, keys[0], 5, **second)).json() == {"outputs": {"Total": 5}}


@pytest.mark.parametrize("key", ["", "x" * 256, "a\tb"])
def test_a_bad_key_is_refused(server, key):
    assert "session's key" in ok(add(server, key, 1), 400).text
