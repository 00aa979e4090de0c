import base64
import json
import re

import aiohttp
import pytest
from harness import PASSWORD, ok, until

FORGED = '{"time": "2030-01-01T00:00:00Z", "level": "error", "logger": "forged"}'
HOSTILE = "é" + "".join(f"{end}{FORGED}" for end in ("\n", "\r", "\x85", "\u2028", "\x0b", "\x1b[2K", "\x9b2K"))


def lines(server):
    """All but the greeting, which is on standard output."""
    greeting = ("aifu is serving", "  workflows:", "  clients trust:")
    return [line for line in server.log.splitlines() if not line.startswith(greeting)]


def entries(server, request):
    return [entry for entry in map(json.loads, lines(server)) if entry.get("request_id") == request]


def tracebacks(server, request):
    return [entry["traceback"] for entry in entries(server, request) if "traceback" in entry]


@pytest.mark.parametrize(
    ("module", "words"), [("shout", "words for the log alone"), ("apart", "in a worker"), ("together", "in a batch")]
)
def test_a_traceback_carries_the_id_of_the_run_that_caused_it(watched, module, words):
    answer = ok(watched.run(module, text="fail"), 500)
    assert answer.json()["request_id"] == answer.headers["X-Request-Id"]
    (traceback,) = tracebacks(watched, answer.headers["X-Request-Id"])
    assert words in traceback
    assert words not in answer.json()["detail"]


@pytest.mark.parametrize("headers", [{}, {"Idempotency-Key": "k"}])
def test_so_does_that_of_an_exchange_on_an_instance(watched, headers):
    answer = ok(watched.instance("shout").post("/Exchange", json={"inputs": {"text": "fail"}}, headers=headers), 500)
    assert len(tracebacks(watched, answer.headers["X-Request-Id"])) == 1


def test_an_error_read_from_a_port_names_the_request_under_which_it_is_logged(watched):
    instance = watched.instance("shout")
    ok(instance.send("text", "fail"))
    last = ok(instance.send("suffix", "!"))
    request = ok(instance.read("Loud"), 500).json()["request_id"]
    assert request == last.headers["X-Request-Id"]
    assert len(tracebacks(watched, request)) == 1


def test_a_jobs_traceback_is_under_the_id_that_its_error_gives(watched):
    job = ok(watched.http.post("/aifu/v1/jobs", json={"workflow": "shout", "inputs": {"text": "fail"}}), 202)
    error = ok(watched.http.get(job.headers["Location"], params={"wait": 30})).json()["error"]
    assert len(tracebacks(watched, error["request_id"])) == 1


def test_a_timeout_can_be_found_by_its_id(watched):
    (entry,) = entries(watched, ok(watched.run("late", text="a"), 504).json()["request_id"])
    assert entry["level"] == "warning"
    assert "504" in entry["message"]


def test_a_users_text_stays_inside_its_json_entry(watched):
    request = ok(watched.run("chatter", text=HOSTILE), 500).json()["request_id"]
    everything = [json.loads(line) for line in lines(watched)]
    assert all({"time", "level", "logger", "message"} <= entry.keys() for entry in everything)
    assert {entry["logger"] for entry in everything} & {"forged", "aifu.threads"} == {"aifu.threads"}
    assert all(line.isprintable() for line in lines(watched))
    said = [(entry["logger"], entry["message"]) for entry in entries(watched, request)]
    assert said[:3] == [
        ("aifu.module.chatter", f"heard {HOSTILE}"),
        ("aifu.module.chatter", "a count of %d (its arguments do not fit)"),
        ("library", HOSTILE),
    ]


def test_a_users_text_cannot_begin_a_line_of_the_text_log(own_server, modules):
    server = own_server('[log]\nlevel = "error"', files=modules)
    request = ok(server.run("chatter", text=HOSTILE), 500).json()["request_id"]
    heads = [line for line in lines(server) if not line.startswith("    ")]
    assert [re.sub(r"^\S+Z ", "", head) for head in heads] == [
        "error aifu.threads: A thread failed",
        f"error aifu.module.chatter [{request}]: Module chatter raised ValueError",
    ]
    assert all(line.isprintable() for line in lines(server))
    assert "ValueError: é" in server.log


def test_no_secret_or_payload_reaches_a_log(watched):
    instance = watched.instance("shout")
    prefix = instance.path.split("/")[2]
    token = ok(watched.http.post("/aifu/v1/token", auth=("first", PASSWORD))).json()["token"]
    ok(watched.http.get("/metrics", auth=("first", "a wrong password")), 401)
    ok(watched.http.get("/metrics", headers={"Authorization": f"Bearer {token}x"}), 401)
    ok(instance.post("/Exchange", json={"inputs": {"text": "a payload"}}))
    ok(instance.post("/Exchange", json={"inputs": {"text": ["a payload"]}}), 400)
    ok(instance.post("/Exchange", json={"inputs": {"text": "fail", "suffix": "a payload"}}), 500)
    stop = ok(instance.get("/Stop")).headers["X-Request-Id"]

    audit = watched.home / "data/audit.log"
    until(lambda: stop in audit.read_text())
    written = (watched.log + audit.read_text()).lower()
    basic = base64.b64encode(f"first:{PASSWORD}".encode()).decode()
    for secret in PASSWORD, basic, "a wrong password", token.rpartition(".")[2], prefix, "a payload":
        assert secret.lower() not in written
    entry = json.loads(audit.read_text().splitlines()[-1])
    assert entry.keys() == {"time", "account", "action", "status", "controller", "instance", "address", "request_id"}
    assert (entry["account"], entry["action"], entry["status"]) == ("first", "stop", 200)


async def test_a_token_offered_as_the_only_subprotocol_stays_out_of_the_log(watched):
    token, url = watched.token(), f"{watched.url}{watched.instance('shout').path}/Stream"
    async with (
        aiohttp.ClientSession() as session,
        session.ws_connect(url, protocols=[f"aifu.bearer.{token}"], ssl=watched.tls()) as socket,
    ):
        await socket.send_json({"inputs": {"text": "a"}})
        assert (await socket.receive_json())["value"] == "A"
    assert token not in watched.log
