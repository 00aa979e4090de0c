"""Whole exchanges: one request, a WebSocket, and server-sent events."""

import asyncio
import json
import struct
from contextlib import asynccontextmanager

import aiohttp
import pytest
from harness import PORT_DATA, ok, until


def run(server, workflow, **options):
    return server.http.post(f"/aifu/v1/run/{workflow}", **options)


def test_a_stream_gives_a_list_and_a_skipped_port_is_absent(server):
    assert ok(server.run("loud-words", text="a b")).json() == {"outputs": {"Word": ["A", "B"]}}
    assert ok(server.run("parity", number=3)).json() == {"outputs": {"Odd": 3}}
    assert ok(server.run("shout", text="a", suffix=None)).json() == {"outputs": {"Loud": "A"}}


def test_any_failure_fails_the_request(server):
    assert ok(server.run("tidy", Text="fail"), 500).json()["module"] == "shout"
    assert ok(server.run("loud-words", Text="a refuse"), 422).json()["module"] == "shout"


def test_a_run_starts_from_fresh_state(server):
    assert [server.run("tally", amount=2).json()["outputs"]["Total"] for _ in range(2)] == [2, 2]


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({"text": "a"}, '{"inputs"'),
        ({"inputs": {}}, "missing: 'text' (string)"),
        ({"inputs": {"txet": "a"}}, "Did you mean 'text'"),
        ({"inputs": {"text": "a", "TEXT": "b"}}, "twice"),
        ({"inputs": {"text": 1}}, "Input 'text'"),
    ],
)
def test_bad_inputs_are_told_why(server, body, words):
    assert words in ok(run(server, "shout", json=body), 400).json()["detail"]


def test_a_bare_body_gets_a_bare_answer(server):
    assert ok(run(server, "shout", content="é")).text == "É"
    assert ok(run(server, "shout", content="é", headers={"Accept": "application/json"})).json() == "É"
    assert ok(run(server, "mirror", content=b"\x00\xff")).content == b"\xff\x00"
    assert ok(run(server, "tally", content=struct.pack("<q", 4), headers=PORT_DATA)).content == struct.pack("<q", 4)
    assert ok(run(server, "words", content="a b")).json() == ["a", "b"]
    assert ok(run(server, "tidy", content=" a")).json() == {"outputs": {"Stripped": "a", "Result": "A"}}
    assert "'top', 'bottom'" in ok(run(server, "ratio", content="1"), 400).json()["detail"]


def test_multipart_takes_files_and_fields(server):
    files = {"text": ("note.json", '{"a": "é"}'.encode("utf-16"), "application/json")}
    assert ok(run(server, "shout", files=files, data={"suffix": "!"})).json()["outputs"] == {"Loud": '{"A": "É"}!'}
    assert ok(run(server, "ratio", files={"top": (None, "1"), "bottom": (None, "4")})).json()["outputs"] == {
        "Output": 0.25
    }
    assert ok(run(server, "mirror", files={"data": b"\r\n--\x00"})).json()["outputs"] == {"Output": "AC0tCg0="}


@pytest.mark.parametrize(
    "kind", ["multipart/form-data", "multipart/form-data; boundary=x", "multipart/mixed; boundary=b"]
)
@pytest.mark.parametrize(
    "body", [b"", b"--b\r\n\r\na\r\n--b--", b'--x\r\nContent-Disposition: form-data; name="text"\r\n\r\ncut']
)
def test_broken_multipart_is_refused(server, kind, body):
    ok(run(server, "shout", content=body, headers={"Content-Type": kind}), 400)


def test_a_hang_up_cancels_the_work(server, tmp_path):
    instance = server.instance("await_file")
    for name, path in (("run", "/aifu/v1/run/await_file"), ("exchange", f"{instance.path}/Exchange")):
        with server.unanswered("POST", path, str(tmp_path / name)):
            until((tmp_path / f"{name}.began").exists)
        until((tmp_path / f"{name}.cancelled").exists)


def test_exchange_shares_the_state_and_passes_the_queues(server):
    instance = server.instance("tally")

    def exchange(amount, **headers):
        return instance.post("/Exchange", json={"inputs": {"amount": amount}}, headers=headers)

    assert ok(instance.post("/Input", json={"inputs": {"amount": 1}})).json() == {"exchange": 1}
    assert instance.receive("Total", after=0) == 1
    ok(exchange(-5), 422)
    assert [ok(exchange(2, **{"Idempotency-Key": "k"})).json()["outputs"] for _ in range(2)] == [{"Total": 3}] * 2
    assert ok(exchange(1)).json()["outputs"] == {"Total": 4}
    ok(instance.read("Total", after=1, wait=0), 204)


@asynccontextmanager
async def socket_to(instance, **options):
    server = instance.server
    options = options or {"headers": server.bearer()}
    async with (
        asyncio.timeout(30),
        aiohttp.ClientSession() as session,
        session.ws_connect(f"{server.url}{instance.path}/Stream", ssl=server.tls(), **options) as socket,
    ):
        yield socket


async def test_pipelined_exchanges_are_answered_in_order_and_a_bad_one_fails_alone(server):
    async with socket_to(server.instance("doze")) as socket:
        await socket.send_json({"inputs": {"seconds": 0.1}})
        await socket.send_str("{")
        for _ in range(200):
            await socket.send_json({"inputs": {"seconds": 0}})
        frames = [await socket.receive_json() for _ in range(403)]
    assert frames[:2] == [{"exchange": 1, "port": "Output", "value": 0.1}, {"exchange": 1, "done": True}]
    assert (frames[2]["exchange"], frames[2]["error"]["status"]) == (2, 400)
    assert [frame["exchange"] for frame in frames[4::2]] == list(range(3, 203))


async def test_binary_frames_carry_media_and_a_browser_signs_in_by_subprotocol(server):
    instance = server.instance("mirror")
    token = ok(instance.post("/Token")).json()["token"]
    async with socket_to(instance, protocols=("aifu", f"aifu.bearer.{token}")) as socket:
        assert socket.protocol == "aifu"
        await socket.send_bytes(b"\x01\x02")
        await socket.send_json({"binary": ["data"]})
        await socket.send_bytes(b"\x03\x04")
        for number, expected in ((1, b"\x02\x01"), (2, b"\x04\x03")):
            assert await socket.receive_json() == {"exchange": number, "port": "Output", "binary": True}
            assert await socket.receive_bytes() == expected
            assert await socket.receive_json() == {"exchange": number, "done": True}
        ok(instance.get("/Stop"))
        closing = await socket.receive()
        assert (closing.type, closing.extra) == (aiohttp.WSMsgType.CLOSE, "The instance is stopped.")


async def test_closing_the_socket_cancels_its_work(server, tmp_path):
    async with socket_to(server.instance("await_file")) as socket:
        await socket.send_json({"inputs": {"path": str(tmp_path / "a")}})
        await asyncio.to_thread(until, (tmp_path / "a.began").exists)
    until((tmp_path / "a.cancelled").exists)


FLOOD = """
from collections.abc import Iterator
from pathlib import Path

from aifu_server import aim

@aim
def flood(path: str) -> Iterator[str]:
    for _ in range(2000):
        with Path(path).open("a") as file:
            file.write(".")
        yield "x" * 200_000
"""


async def test_slow_readers_hold_the_producer_back(own_server, tmp_path):
    server = own_server("[limits]\nqueue_messages = 4", files={"store/flood.py": FLOOD})

    async def made_once_stalled(path):
        seen = 0
        while not seen or seen != path.stat().st_size:
            seen = path.stat().st_size if path.exists() else 0
            await asyncio.sleep(0.4)
        return seen

    async with socket_to(server.instance("flood")) as socket:
        await socket.send_json({"inputs": {"path": str(tmp_path / "socket")}})
        assert await made_once_stalled(tmp_path / "socket") < 500
    instance = server.instance("flood")
    ok(instance.send("path", str(tmp_path / "events")))
    with server.http.stream("GET", f"{instance.path}/Output/Output", headers={"Accept": "text/event-stream"}):
        assert await made_once_stalled(tmp_path / "events") < 500
        until(lambda: instance.status().get("blocked_by") == ["Output"])


def events(instance, port, count, **headers):
    found = []
    headers["Accept"] = "text/event-stream"
    with instance.server.http.stream("GET", f"{instance.path}/Output/{port}", headers=headers) as response:
        assert response.status_code == 200
        fields = {}
        for line in response.iter_lines():
            if line and not line.startswith(":"):
                fields.update([line.split(": ", 1)])
            elif fields:
                found.append((int(fields["id"]), fields.get("event"), json.loads(fields["data"])))
                fields = {}
                if len(found) == count:
                    return found
    raise AssertionError(f"the stream ended after {len(found)} of {count} events")


def test_events_tell_messages_ends_and_failures_apart(server):
    instance = server.instance("words")
    for text in ("a", "b snap"):
        ok(instance.send("text", text))
    *first, (number, kind, failure) = events(instance, "Word", 4)
    assert first == [(1, None, "a"), (2, "done", {"exchange": 1}), (3, None, "b")]
    assert (number, kind, failure["module"], failure["exchange"]) == (4, "failure", "words", 2)


def test_events_resume_within_the_last_256(server):
    instance = server.instance("count_to")
    ok(instance.send("last", 299))
    assert len(events(instance, "Number", 300)) == 300
    assert events(instance, "Number", 2, **{"Last-Event-ID": "44"}) == [(45, None, 45), (46, None, 46)]
    ok(instance.get("/Output/Number", headers={"Accept": "text/event-stream", "Last-Event-ID": "10"}), 410)
