import json
import re
import uuid
from datetime import UTC, datetime

import httpx
import pytest
from gateways.market import DOCUMENTED, HEADERS, METHODS, SIGNATURE, TOKEN, Marketplace, User, code
from gateways.troubles import refusal, without_table
from harness import Server, Site, ok, until

LIMITS = '[outbound]\nallow = ["127.0.0.1"]\n[limits]\njobs = 2\n[modules.await_file]\nreplicas = 1\n'
FURTHER = """
parity = { workflow = "parity", inputs.n = { port = "Number", max = 9 }, outputs = { even = "Even", odd = { port = "Odd", s3 = true } } }
words = { workflow = "words", inputs.text = "Text", outputs = { all = "Word", joined = { port = "Word", s3 = true } } }
staff = { workflow = "shout", inputs.text = "Text", outputs.loud = "Loud", roles = ["admin", "publisher"] }
linked = { workflow = "shout", inputs.doc = { port = "Text", link = true, max = 8, media_types = ["text/plain"] }, outputs.loud = "Loud" }
flip = { workflow = "flip", inputs.point = { port = "Point", link = true }, outputs.point = "Output" }

[gateways.marketplace.methods.polite]
workflow = "shout"
inputs.text = { port = "Text", max = 3 }
inputs.end = { port = "Suffix", default = ".", choices = [".", "!"] }
outputs.loud = "Loud"
"""  # noqa: E501
COMMON = {"apiVersion": "1.0.0", "service": "Shout"}
TASK = COMMON | {"isResponseImmediate": False, "extraType": "others"}
SUCCESS = {"errorCode": {"status": "SH_000", "reason": "success"}}


@pytest.fixture(scope="module")
def market():
    with Marketplace() as made:
        yield made


@pytest.fixture(scope="module")
def provider(tmp_path_factory, market):
    limits = {"AIFU_GATEWAYS__MARKETPLACE__MAX_BODY_BYTES": "2000", "AIFU_GATEWAYS__MARKETPLACE__MAX_FILE_BYTES": "99"}
    server = Server(tmp_path_factory.mktemp("home"), market.settings(METHODS + FURTHER, LIMITS), environment=limits)
    with server:
        yield server.start()


@pytest.fixture
def user(provider):
    return User(provider)


def timeless(body, *others):
    """The body without its time and the other fields that vary."""
    assert re.fullmatch(r"[\d-]{10}T[\d:]{8}\.\d{6}", body["datetime"])
    assert abs(datetime.fromisoformat(body["datetime"] + "Z") - datetime.now(UTC)).total_seconds() < 600
    return {key: value for key, value in body.items() if key not in ("datetime", *others)}


def test_a_task_is_called_called_back_read_and_counted(provider, market, user):
    assert user.counts() == (0, 0)
    called = user.call("shout", text="hello")
    task = called["response"]["taskId"]
    assert uuid.UUID(task) != uuid.UUID(called["traceId"])
    pending = {"response": {"taskId": task}, "errorCode": {"status": "SH_001", "reason": "pending"}}
    assert timeless(called, "traceId") == TASK | pending | {"requestId": "req-1"}
    assert f"{called['traceId']}: task {task}" in provider.log

    (callback,), result = market.callbacks(task), user.result(task)
    assert type(result["processDuration"]) is float and result["processDuration"] >= 0
    response = {"response": {"dataType": "META_DATA", "loud": "HELLO"}}
    assert timeless(result, "processDuration") == TASK | SUCCESS | response
    assert timeless(json.loads(callback.body)) == timeless(result) | {"taskId": task}
    expected = user.headers | {"x-user-role": "user", "Content-Type": "application/json"}
    assert {name: callback.headers[name] for name in expected} == expected

    filed = user.run("shout_file", text="hello")["response"]
    assert (filed.pop("dataType"), httpx.get(filed.pop("data"), trust_env=False).content, filed) == (
        "S3_OBJECT",
        b"HELLO",
        {},
    )
    assert json.loads(market.seen("/presigned-upload")[-1].body) == {"s3Key": "loud.txt"}
    assert code(user.call("shout")) == 400
    counts = {"response": {"numRequestSuccess": 2, "numRequestFailed": 0}}
    assert timeless(user.post("stats", "ignored")) == COMMON | SUCCESS | counts
    assert TOKEN not in provider.log


@pytest.mark.parametrize(
    ("route", "headers", "body", "status"),
    [
        ("call", {"x-marketplace-token": "wrong", "x-user-id": None}, b"", 401),
        ("result", {"x-marketplace-token": None}, b"", 401),
        ("stats", {"x-marketplace-token": b"\xff"}, b"", 401),
        ("call", {"x-user-id": None}, b" " * 2001, 400),
        ("call", {"x-request-id": None}, b'{"method": "shout", "payload": {}}', 400),
        ("stats", {"x-request-id": ""}, b"", 400),
        ("stats", {"x-user-id": "a" * 257}, b"", 400),
        ("stats", {"x-user-id": b"\xff"}, b"", 400),
        ("stats", {"x-user-role": "owner"}, b"", 400),
        ("stats", {"x-user-id": "a" * 256, "x-user-role": "publisher"}, b"not JSON", 200),
        ("result", {"x-request-id": None}, b'{"taskId": "", "more": 1}', 200),
        ("call", {}, b"[" * 2001, 413),
        ("call", {}, b"[]", 400),
        ("call", {}, b"{", 400),
        ("call", {}, b'{"method": "parity", "payload": {"n": NaN}}', 400),
        ("call", {}, b'{"method": "shout", "payload": {"text": "\\ud800"}}', 200),
        ("call", {}, b'{"method": "\\ud800", "payload": {}}', 200),
        ("call", {}, b'{"method": "shout"}', 400),
        ("call", {}, b'{"payload": {}}', 400),
        ("call", {}, b'{"method": 1, "payload": {}}', 400),
        ("call", {}, b'{"method": "shout", "payload": []}', 400),
        ("result", {}, b"", 400),
        ("result", {}, b'{"taskId": 5}', 400),
    ],
)
def test_only_a_fault_of_the_protocol_gets_an_http_error(provider, route, headers, body, status):
    sent = {name: value for name, value in (HEADERS | headers).items() if value is not None}
    answer = ok(provider.http.post(f"/marketplace/{route}", headers=sent, content=body), status).json()
    assert (list(answer) == ["detail"]) == (status != 200)


@pytest.mark.parametrize("method", ["GET", "PUT", "OPTIONS"])
def test_the_verb_is_checked_before_the_token(provider, method):
    assert ok(provider.http.request(method, "/marketplace/call"), 405).json().keys() == {"detail"}


@pytest.mark.parametrize(
    ("method", "payload", "number", "words"),
    [
        ("whisper", {}, 403, "unsupported method whisper"),
        ("", {}, 403, "unsupported method "),
        ("staff", {}, 402, "'user'"),
        *(("shout", payload, 400, "'text'") for payload in ({}, {"text": None}, {"text": ""}, {"text": 5})),
        ("shout", {"text": "a", "txet": "b"}, 400, "'txet'"),
        ("shout", {"text": "a" * 101}, 401, "'text'"),
        ("parity", {"n": 10}, 401, "'n'"),
        *(("parity", {"n": number}, 400, "'n'") for number in (True, 10**30)),
        ("polite", {"text": "a", "end": "?"}, 403, "'end'"),
        ("polite", {"end": "?", "text": "long"}, 401, "'text'"),
        *(("mirror", {"image": link}, 400, "'image'") for link in (5, "AAAA", "https://")),
    ],
)
def test_a_refused_call_has_its_code_and_makes_no_task(user, method, payload, number, words):
    body = user.call(method, **payload)
    assert (code(body), body["response"], body["requestId"]) == (number, {"taskId": ""}, "req-1")
    assert words in body["errorCode"]["reason"] and uuid.UUID(body["traceId"])


def test_limits_are_inclusive_defaults_fill_in_and_roles_get_their_methods(provider, market, user):
    assert user.run("polite", text="äöü")["response"]["loud"] == "ÄÖÜ."
    assert user.run("polite", text="a", end="!")["response"]["loud"] == "A!"
    task = User(provider, role="publisher").submit("staff", text="a")
    assert market.callbacks(task)[0].headers["x-user-role"] == "publisher"


def test_a_task_is_known_only_to_its_user_and_to_admins(provider, user):
    user.ended(task := user.submit("shout", text="a"))
    admin, job = User(provider, role="admin"), {"workflow": "shout", "inputs": {"text": "a"}}
    foreign = provider.http.post("/aifu/v1/jobs", json=job).json()["id"]
    assert code(admin.result(task)) == 0
    for who, asked in ((User(provider), task), (User(provider, role="publisher"), task), (admin, foreign), (user, "é")):
        assert timeless(who.result(asked)) == TASK | {
            "processDuration": -1,
            "response": {"dataType": "META_DATA", "data": None},
            "errorCode": {"status": "SH_404", "reason": f"taskId: {asked} is not exist"},
        }


def test_a_task_waits_then_runs_and_a_user_has_a_quota(provider, user, tmp_path):
    running, waiting = (user.submit("gate", path=f"{tmp_path}/gate") for _ in range(2))
    until((tmp_path / "gate.began").exists)
    for task, status, reason in ((running, "SH_002", "in progress"), (waiting, "SH_001", "pending")):
        result = user.result(task)
        assert result["errorCode"] == {"status": status, "reason": reason}
        assert (result["processDuration"], result["response"]) == (-1, {"dataType": "META_DATA", "data": None})
    assert (code(user.call("shout", text="a")), code(User(provider).run("shout", text="a"))) == (401, 0)
    (tmp_path / "gate").touch()
    assert code(user.ended(waiting)) == 0


@pytest.mark.parametrize(
    ("text", "number", "words"), [("fail", 500, "RuntimeError"), ("refuse", 400, "something else")]
)
def test_a_failure_is_called_back_and_counted_once(market, user, text, number, words):
    task = user.submit("hybrid", text=text)
    for body in (json.loads(market.callbacks(task)[0].body), user.result(task)):
        assert (code(body), body["response"]) == (number, {"dataType": "HYBRID", "data": None})
        assert words in body["errorCode"]["reason"] and "log alone" not in body["errorCode"]["reason"]
    assert user.counts() == (0, 1)


@pytest.mark.parametrize(
    ("method", "field", "answer", "outcome"),
    [
        ("linked", "doc", (200, "größe".encode(), {"Content-Type": "Text/Plain; charset=utf-8"}), {"loud": "GRÖSSE"}),
        ("flip", "point", (200, b'{"x": 1, "y": 2, "label": ""}'), {"point": {"x": 2, "y": 1, "label": ""}}),
        ("linked", "doc", (200, b"\xff", {"Content-Type": "text/plain"}), 400),
        ("flip", "point", (200, b"{}"), 400),
        ("linked", "doc", (200, b"a" * 9, {"Content-Type": "text/plain"}), 401),
        ("mirror", "image", (200, b"a" * 100), 401),
        ("linked", "doc", (200, b"a", {"Content-Type": "text/html"}), 403),
        ("linked", "doc", (403, b""), 504),
    ],
)
def test_a_link_is_downloaded_inside_the_task(user, method, field, answer, outcome):
    with Site(lambda _: answer) as site:
        result = user.run(method, **{field: f"{site.url}/file{SIGNATURE}"})
    assert [each.path for each in site.requests] == [f"/file{SIGNATURE}"]
    if isinstance(outcome, dict):
        assert result["response"] == {"dataType": "META_DATA", **outcome}
    else:
        reason = result["errorCode"]["reason"]
        assert code(result) == outcome and repr(field) in reason and "Signature" not in reason


def test_the_outbound_policy_holds_for_a_link_and_for_its_redirects(user):
    with Site(lambda _: (302, b"", {"Location": unlisted})) as site:
        unlisted = f"http://localhost:{site.server_port}/"
        assert code(user.call("mirror", image=unlisted)) == code(user.run("mirror", image=site.url)) == 400
    assert len(site.requests) == 1


def test_streams_and_empty_ports_have_their_forms(market, user):
    assert user.run("parity", n=2)["response"] == {"dataType": "HYBRID", "even": 2, "odd": None}
    assert user.run("parity", n=9)["response"]["even"] is None
    assert user.run("words", text="a b")["response"]["all"] == ["a", "b"]
    assert [each.body for each in (*market.seen("/odd.json"), *market.seen("/joined.txt"))] == [b"9", b"ab"]


def test_a_presigned_link_is_used_as_it_is_without_secrets_and_is_fresh_in_every_answer(market, user):
    market.callbacks(task := user.submit("hybrid", text="hello"))
    (put,) = market.seen("/file.txt")
    assert market.url + put.path in market.links and put.headers["Content-Length"] == "5"
    assert not [name for name in put.headers if name.lower().startswith("x-")]
    assert user.result(task)["response"]["file"] != user.result(task)["response"]["file"]


@pytest.mark.parametrize(
    "answer",
    [(500, b""), (200, b"<html>"), (200, b'{"code": 1, "data": {"url": "u"}}'), (200, b'{"code": 0, "data": {}}')],
)
def test_a_failed_presigning_spoils_one_answer_only(market, user, answer):
    market.callbacks(task := user.submit("shout_file", text="a"))
    market.troubles["/presigned-download"] = [answer]
    spoilt = user.result(task)
    assert (code(spoilt), spoilt["response"]) == (504, {"dataType": "S3_OBJECT", "data": None})
    assert (code(user.result(task)), user.counts()) == (0, (1, 0))


@pytest.mark.sqlite
def test_a_broken_state_is_503_on_every_route(provider, user):
    with without_table(provider, "entries"):
        assert code(user.post("stats")) == 503
    with without_table(provider, "jobs"):
        assert (code(user.call("shout", text="a")), code(user.result("any"))) == (503, 503)


@pytest.mark.parametrize(
    ("key", "value", "named"),
    [
        ("token", None, ""),
        ("token", "", ""),
        ("tokken", "a", ""),
        ("code_prefix", "sh", ""),
        ("callback_url", "nowhere", ""),
        ("storage_url", None, ""),
        ("publisher_key", None, ""),
        ("methods.shout.workflow", "nope", ""),
        ("methods.shout.roles", ["owner"], ""),
        ("methods.shout.inputs", {}, ""),
        ("methods.shout.inputs.text", "Nope", ""),
        ("methods.shout.inputs.text.most", 1, ""),
        ("methods.shout.inputs.text.default", 1, ""),
        ("methods.shout.inputs.text.choices", ["a", 1], ""),
        ("methods.shout.inputs.text.media_types", ["text/plain"], ""),
        ("methods.shout.inputs.text", {"port": "Text", "link": True, "default": "a"}, ".default"),
        ("methods.shout.outputs.loud", "Nope", ""),
        ("methods.shout.outputs.dataType", "Loud", ""),
    ],
)
async def test_a_wrong_setting_stops_the_start_and_names_the_key(tmp_path, key, value, named):
    assert f"'gateways.marketplace.{key}{named}'" in await refusal(tmp_path, DOCUMENTED, {f"marketplace.{key}": value})
