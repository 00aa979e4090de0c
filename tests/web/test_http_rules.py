"""What HTTP and WebSocket clients may rely on."""

import socket

import aiohttp
import pytest
from harness import ok
from manual import ROOT


@pytest.mark.parametrize(
    ("accept", "media"),
    [
        ("text/plain;q=0, */*", "application/json"),
        ("text/*;q=0, application/json; Q=0.0, */*;q=0.1", "MPAI/port-data"),
        ("text/html;q=0, */*", "text/plain; charset=utf-8"),
        ("text/*;q=0, text/plain", "text/plain; charset=utf-8"),
        ("*/*;q=0, application/json", "application/json"),
        ("text/*, text/plain;q=0", "application/problem+json"),
        ("application/*, application/json;q=0", "application/problem+json"),
    ],
)
def test_a_weight_of_zero_rules_a_type_out(server, accept, media):
    answer = server.http.post("/aifu/v1/run/shout", content="a", headers={"Accept": accept})
    assert (answer.headers["Content-Type"], answer.status_code) == (media, 406 if "problem" in media else 200)


def test_a_read_that_rules_out_events_gets_one_message(server):
    instance = server.instance("shout")
    ok(instance.send("text", "a"))
    assert instance.get("/Output/Loud", headers={"Accept": "text/event-stream;q=0, application/json"}).json() == "A"


@pytest.mark.parametrize(("path", "status"), [("/aifu/v1/run/shout", 401), ("/nowhere", 404)])
def test_a_refusal_in_place_of_100_continue_says_that_the_connection_closes(server, path, status):
    plain = socket.create_connection(("127.0.0.1", server.port), 30)
    with server.tls().wrap_socket(plain, server_hostname="localhost") as line:
        line.sendall(f"POST {path} HTTP/1.1\r\nHost: a\r\nContent-Length: 5\r\nExpect: 100-continue\r\n\r\n".encode())
        head = line.recv(4096).decode()
    assert head.startswith(f"HTTP/1.1 {status}") and "\r\nConnection: close\r\n" in head


@pytest.mark.parametrize("offered", ["Bearer a.b.c", "bearer aifu_0", "Basic YTo=", ""])
def test_only_the_challenge_to_a_bad_token_says_invalid_token(server, offered):
    refusal = ok(server.http.get("/aifu/v1/workflows", headers={"Authorization": offered}), 401)
    error = ', error="invalid_token"' if offered.lower().startswith("bearer") else ""
    assert refusal.headers.get_list("WWW-Authenticate")[-1] == f'Bearer realm="aifu"{error}'


def test_a_large_cookie_passes(server):
    ok(server.http.get("/aifu/v1/workflows", headers={"Cookie": "a=" + "b" * 30_000}))


def test_a_large_float_passes_as_javascript_writes_it_and_an_integer_is_never_rounded(server):
    def send(workflow, port, digits):
        return server.instance(workflow).post(
            f"/Input/{port}", content=digits, headers={"Content-Type": "application/json"}
        )

    assert [send("Tally", "amount", each).status_code for each in ("1" + "0" * 20, "-9223372036854776000")] == [
        400,
        400,
    ]
    paused = server.instance("doze")
    ok(paused.get("/Pause"))
    for digits, status in ("1" + "0" * 20, 200), ("-123456789012345680000", 200), ("1" + "0" * 19 + "1", 400):
        ok(paused.post("/Input/seconds", content=digits, headers={"Content-Type": "application/json"}), status)
    ok(paused.get("/Stop"))


async def test_pings_are_answered_while_more_than_a_window_of_exchanges_waits(server, tmp_path):
    url = f"{server.url}{server.instance('await_file').path}/Stream"
    async with aiohttp.ClientSession(headers=server.bearer()) as http:
        line = await http.ws_connect(url, ssl=server.tls(), autoping=False)
        for _ in range(100):
            await line.send_json({"inputs": {"path": str(tmp_path / "gate")}})
        await line.ping(b"there?")
        assert (await line.receive(timeout=30))[:2] == (aiohttp.WSMsgType.PONG, b"there?")
        (tmp_path / "gate").touch()
        frames = [await line.receive_json(timeout=30) for _ in range(200)]
        assert [frame["exchange"] for frame in frames if frame.get("done")] == list(range(1, 101))


@pytest.mark.slow
def test_an_answer_that_no_row_can_hold_is_refused_and_harms_nothing(own_server, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import aifu_server.service.idempotency as it; it._LONGEST_ANSWER = 500")
    server = own_server(environment={"PYTHONPATH": f"{tmp_path}:{ROOT}"})
    instance, key = server.instance("shout"), {"Idempotency-Key": "k"}
    assert "too large to keep" in ok(instance.post("/Exchange", content="a" * 501, headers=key), 413).text
    assert ok(instance.post("/Exchange", content="a", headers=key)).text == "A"
