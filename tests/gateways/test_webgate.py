"""Calls and sessions on a real server."""

import asyncio
import hashlib
import json
import re
import signal
from email.utils import formatdate

import aiohttp
import httpx
import pytest
from gateways.webgate import (
    APP,
    BASIC,
    b64,
    credential,
    first,
    flat,
    outcome,
    post,
    rest_of,
    saying,
    send,
    service,
    session,
    signed,
    talk,
)
from harness import Server, until

MODULES = """
import time
from collections.abc import Iterator
from pathlib import Path

from aifu_server import Context, aim


@aim
def repeat(text: str, times: int, glue: str | None = None) -> str:
    return (glue or "").join([text] * times)


@aim
def pair(left: str, right: str) -> str:
    return f"{left}|{right}"


@aim(outputs="Step")
def gated(path: str, context: Context) -> Iterator[str]:
    yield "before"
    while not (Path(path).exists() or context.cancelled):
        time.sleep(0.01)
    yield "after"


@aim(outputs="Piece")
def pieces(data: bytes) -> Iterator[bytes]:
    for byte in data:
        yield bytes([byte])
"""
BOTH = 'channels = ["Text -> words.text", "Text -> shout.text", "words.Word -> Word", "shout.Loud -> Loud"]'
KEYWORDS = """
business = { times = "times", "$[0].format" = "glue" }
schema.properties.business.properties.n = { replaceKey = "times", defaultVal = "2" }
schema.properties.data.properties.words.replaceKey = "data"
response_mapping.data_type = 1
"""
DETAILS = """
service = "label"
response_mapping.data_type = 1
response_mapping.rule = [
  { dst = "$.whole", src = "$[0]" }, { dst = "$.about[0]", src = "$[0].data_id" },
  { dst = "$.about[1]", src = "$[0].frame_id" }, { dst = "$.about[2]", src = "$[0].frame_index" },
  { dst = "$.about[3]", src = "$[0].data_type" }, { dst = "$.never", src = "$[0].format" },
]
"""
SERVICES = [
    BASIC,
    flat("guess", "words", "Text", "Word", 'partials = "replace"'),
    flat("count", "count_to", "last", "Number", kind=0),
    flat("mirror", "mirror", "data", "Output", kind=0),
    flat("pieces", "pieces", "data", "Piece"),
    flat("gated", "gated", "path", "Step"),
    flat("wait", "await_file", "path", "Output"),
    service("plain", "shout", "Text Suffix", "Loud"),
    service("pair", "pair", "left right", "Output", "response_mapping.data_type = 1"),
    service("parity", "parity", "", "Even Odd", 'business.n = "number"\nresponse_mapping.data_type = 0'),
    service("both", "both", "Text", "Word Loud", "response_mapping.data_type = 1"),
    service("quiet", "both", "Text", "Loud", "response_mapping.data_type = 1"),
    service("repeat", "repeat", "text", "Output", KEYWORDS),
    service("details", "words", "Text", "Word", DETAILS),
]
OTHER_APP = '[gateways.webgate.apps.other]\napi_key = "other-key"\napi_secret = "other-secret"\n'
LIMIT = 200_000
NO_DATE = "HMAC signature cannot be verified, a valid date or x-date header is required for HMAC Authentication"
UNVERIFIABLE, MISMATCH = "HMAC signature cannot be verified", "HMAC signature does not match"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    settings = f'[log]\nlevel = "debug"\n[gateways.webgate]\nmax_input_bytes = {LIMIT}\n{APP}{OTHER_APP}'
    files = {"store/more.py": MODULES, "workflows/both.toml": BOTH}
    server = Server(tmp_path_factory.mktemp("home"), settings + "".join(SERVICES), files)
    try:
        yield server.start()
        assert "inside the server" not in server.log and "never retrieved" not in server.log
    finally:
        server.kill()


def results(*pairs):
    return [{"result": result, "status": status} for result, status in pairs]


def more(text, status):
    return {"data": {"status": status, "text": b64(text)}}


def test_a_post_is_answered_and_stores_nothing(server):
    answer = post(server, "shout", saying("hello")).json()
    assert answer == {"code": 0, "message": "success", "sid": answer["sid"], "data": {"result": "HELLO", "status": 3}}
    assert re.fullmatch(r"shout@[0-9a-f-]{36}", answer["sid"])
    assert server.rows("SELECT * FROM jobs") == []
    assert "authorization=" not in server.log


@pytest.mark.parametrize(
    ("name", "body", "expected"),
    [
        ("shout", saying("hello", status=1), {"result": "HELLO", "status": 3}),
        ("shout", saying(""), {"result": "", "status": 3}),
        ("chant", saying("hel lo"), {"result": "hello", "status": 3}),
        ("chant", saying(" "), {"result": "", "status": 3}),
        ("guess", saying("hel lo"), {"result": "lo", "status": 3}),
        ("guess", saying(" "), {"status": 3}),
        ("shout", more("a", 3), {"result": "A", "status": 3}),  # without `common`
        ("count", saying("3"), {"result": [1, 2, 3], "status": 3}),
        ("mirror", saying("]1["), {"result": [1], "status": 3}),
        ("mirror", saying(b"\x00\xff"), {"result": b64(b"\xff\x00"), "status": 3}),
        ("plain", first({"data": b64("é")}), [{"data": b64("É"), "status": 3}]),
        ("plain", first([{"data": b64("a")}, {"data": b64("!")}]), [{"data": b64("A!"), "status": 3}]),
        ("parity", first({}, n=3, unmapped=1), [{"status": 3}, {"data": 3, "status": 3}]),
        ("repeat", {"common": {"app_id": "demoapp"}, "data": {"words": b64("a")}}, [{"data": "aa", "status": 3}]),
        ("repeat", first({"words": b64("a"), "format": "-"}, n=3), [{"data": "a-a-a", "status": 3}]),
    ],
)
def test_values_travel_as_the_service_maps_them(server, name, body, expected):
    assert outcome(post(server, name, body)) == expected


@pytest.mark.parametrize(
    ("name", "body", "status", "code", "message"),
    [
        ("shout", b"nope", 400, 10160, "parse request json error"),
        ("shout", [], 400, 10160, "parse request json error"),
        ("shout", b" " * (LIMIT + 1), 413, 10222, "input too large"),
        ("shout", first({"status": 3, "text": "A" * 104}), 400, 10163, "param validate error: $.data.text breaks"),
        ("shout", first({"status": 3}), 400, 10163, "param validate error: Required input is missing"),
        ("shout", first({"text": ""}), 400, 10163, "param validate error: $.data.status is required"),
        ("shout", {"common": {"app_id": "other"}}, 400, 10163, "param validate error: $.data is required"),
        ("shout", first({"status": 4, "text": "!!!"}), 400, 10163, "param validate error: $.data.status"),
        ("chant", first({"status": True, "text": ""}), 400, 10163, "param validate error: $.data.status"),
        ("plain", first(["AAAA"]), 400, 10163, "param validate error: Item 0"),
        ("count", saying('"AAAA"'), 400, 10163, "param validate error: Input 'last'"),
        ("parity", first({}, n="AAAA"), 400, 10163, "param validate error: Input 'number'"),
        ("parity", first({}, n=10**30), 400, 10163, "param validate error: Input 'number'"),
        ("repeat", first({"words": "", "format": "\ud800"}), 400, 10163, "param validate error: Input 'glue'"),
        ("shout", saying("a", 4) | {"common": {"app_id": "other"}}, 400, 10313, "invalid appid"),
        ("shout", saying("a") | {"common": {"app_id": ""}}, 400, 10313, "invalid appid"),
        *[
            ("chant", first({"text": text}), 400, 10161, "parse base64 string error")
            for text in ("!!!", "AAAA=", "AAAAAA", "AAAA\n", "AA==AAAA", "AA-_", "é", 5)
        ],
        ("shout", saying(b"\xff"), 400, 10009, "input invalid data"),
        ("count", saying("AAAA"), 400, 10009, "input invalid data"),
        ("shout", saying("refuse"), 400, 10009, "input invalid data: Module 'shout' rejected the input: say"),
        ("pieces", saying(b"\xff"), 500, 10164, "response mapping error"),
        ("shout", saying("fail"), 500, 11503, "server error: "),
    ],
    ids=lambda value: str(value)[:24],
)
def test_each_fault_has_its_code_and_never_quotes_the_payload(server, name, body, status, code, message):
    response = post(server, name, body)
    assert outcome(response) == (status, code)
    assert response.json()["message"].startswith(message)
    assert not re.search("AAAA|nope|Traceback|log alone", response.json()["message"])


@pytest.mark.parametrize(
    ("signing", "status", "message"),
    [
        ({"age": 3600, "api_key": "unknown"}, 403, NO_DATE),
        ({"age": -3600}, 403, NO_DATE),
        ({"date": ""}, 403, NO_DATE),
        ({"date": "Thu, 45 Jan 2026 00:00:00 GMT"}, 403, NO_DATE),
        ({"api_key": "unknown"}, 401, UNVERIFIABLE),
        ({"api_key": '"'}, 401, UNVERIFIABLE),
        ({"algorithm": "hmac-sha1"}, 401, UNVERIFIABLE),
        ({"headers": "host date"}, 401, UNVERIFIABLE),
        ({"secret": "other-secret"}, 401, MISMATCH),
        ({"signature": "é"}, 401, MISMATCH),
        ({"age": 200}, 404, "not found"),
    ],
)
def test_the_signature_is_checked_before_the_route(server, signing, status, message):
    response = post(server, "nowhere", saying("a"), **signing)
    assert (response.status_code, response.json()) == (status, {"message": message})


async def test_a_signature_is_needed_and_is_good_for_one_method_and_path(server):
    assert send(server, "POST", "/v2/shout", saying("a")).json() == {"message": "Unauthorized"}
    assert send(server, "POST", signed(server, "GET", "/v2/shout")).json() == {"message": MISMATCH}
    assert send(server, "POST", signed(server, "POST", "/v2/iat").replace("iat", "shout", 1)).status_code == 401
    for method in ("GET", "PUT"):
        response = send(server, method, signed(server, method, "/v2/shout"))
        assert (response.status_code, response.json()) == (405, {"message": "method not allowed"})
    with pytest.raises(aiohttp.WSServerHandshakeError, match="404"):
        await talk(server, "nowhere")


def test_a_signature_in_headers_can_cover_the_body(server):
    body, date = json.dumps(saying("hello")).encode(), formatdate(usegmt=True)
    digest = f"SHA-256={b64(hashlib.sha256(body).digest())}"

    def call(sent, *lines, name="shout", **changed):
        proof = credential(["host: example.org", f"date: {date}", f"POST /v2/{name} HTTP/1.1", *lines], **changed)
        headers = {"Authorization": proof.replace(", ", ","), "Host": "example.org", "Date": date, "Digest": digest}
        return send(server, "POST", f"/v2/{name}?unsigned=1", sent, headers).json()

    covered = {"headers": "host date request-line digest"}
    assert call(body, f"digest: {digest}", **covered)["data"]["result"] == "HELLO"
    assert call(saying("other"))["data"]["result"] == "OTHER"
    assert call(saying("other"), f"digest: {digest}", **covered) == {"message": MISMATCH}
    assert call(saying("other"), f"digest: {digest}", name="nowhere", **covered) == {"message": MISMATCH}


@pytest.mark.parametrize(
    ("name", "frames", "expected"),
    [
        ("shout", [saying("hel", 0), more("lo", 1), {"data": {"status": 2}}], results(("HELLO", 2))),
        ("shout", [saying(b"\xc3", 0), more(b"\xa9", 2) | {"common": 5}, "ignored"], results(("É", 2))),
        ("shout", [saying("a", 0), more("a", 2)], results(("AA", 2))),
        ("iat", [first({"status": 0, "audio": "YQ=="}), {"data": {"status": 2, "audio": "Yg=="}}], results(("AB", 2))),
        ("iat", [first({"status": 0, "audio": "YQ=="}), {"data": {"status": 2, "audio": "YQ=="}}], results(("A", 2))),
        ("chant", [saying("hel lo", 2)], results(("hel", 0), ("lo", 1), ("", 2))),
        ("chant", [saying(" ")], results(("", 2))),
        ("guess", [saying("hel lo")], results(("hel", 0), ("lo", 1), ("lo", 2))),
        ("count", [saying("2")], [*results((1, 0), (2, 1)), {"status": 2}]),
        ("quiet", [first({"data": b64("a b")})], [[{"data": "A B", "status": 2}]]),
        (
            "both",
            [first({"data": b64("a")})],
            [[{"data": "a", "status": 0}, {"status": 0}], [{"data": "", "status": 2}, {"data": "A", "status": 2}]],
        ),
        (
            "pair",
            [
                first([{"data": b64("a"), "status": 0}, {"data": b64("x"), "status": 0}]),
                {"data": [{"data": b64("b"), "status": 2}]},
                {"data": [None, {"data": b64("y"), "status": 2}]},
            ],
            [[{"data": "ab|xy", "status": 2}]],
        ),
        ("plain", [first([{"data": b64("a"), "status": 2}])], [[{"data": b64("A"), "status": 2}]]),
        (
            "repeat",
            [first({"status": 0, "words": b64("a"), "format": "+"}), {"data": {"words": b64("b"), "format": "-"}}],
            [[{"data": "ab+ab", "status": 2}]],
        ),
        (
            "details",
            [first({"data": b64("a")})],
            [
                {"whole": {"data": "a", "status": 0}, "about": ["Word", 0, 0, 1]},
                {"whole": {"data": "", "status": 2}, "about": ["Word", 1, 1, 1]},
            ],
        ),
        ("shout", [saying("hello", 1)], [10165]),
        ("shout", [saying("a", 0), more("b", 0)], [10165]),
        ("shout", [saying("a", 0), more("b" * 100, 1)], [10163]),
        ("shout", [saying("a", 0), {}], [10163]),
        ("shout", [saying("a", 0), "nope"], [10160]),
        ("chant", [saying("a" * (LIMIT // 2), 0), more("a" * (LIMIT // 2), 1)], [10222]),
        ("chant", [saying("one snap")], [*results(("one", 0)), 11503]),
        ("pieces", [saying(b"a\xffb")], [*results(("a", 0)), 10164]),
    ],
    ids=lambda value: str(value)[:24],
)
async def test_a_session_gets_its_frames_and_an_orderly_close(server, name, frames, expected):
    assert await talk(server, name, *frames) == expected


async def test_a_partial_result_is_sent_while_the_module_still_runs(server, tmp_path):
    async with session(server, "gated", saying(str(tmp_path / "go"))) as socket:
        assert (await socket.receive_json())["data"] == {"result": "before", "status": 0}
        await socket.send_json(saying("too late", 0))
        (tmp_path / "go").touch()
        assert await rest_of(socket) == results(("after", 1), ("", 2))


async def test_a_client_that_leaves_cancels_its_run(server, tmp_path):
    async with session(server, "wait", saying(str(tmp_path / "never"))):
        await asyncio.to_thread(until, (tmp_path / "never.began").exists)
    until((tmp_path / "never.cancelled").exists)

    async with httpx.AsyncClient(base_url=server.url, verify=server.tls(), trust_env=False, timeout=30) as http:
        call = asyncio.create_task(http.post(signed(server, "POST", "/v2/wait"), json=saying(str(tmp_path / "x"))))
        await asyncio.to_thread(until, (tmp_path / "x.began").exists)
        call.cancel()
        await asyncio.wait([call])
    until((tmp_path / "x.cancelled").exists)


async def test_one_oversized_message_closes_the_socket(server):
    async with session(server, "chant", " " * (LIMIT + 1)) as socket:
        assert (await socket.receive()).data == 1009


def hang_up(server, settings):
    """Returns what the log says to it."""
    seen = len(server.log)
    server.write("aifu.toml", settings)
    server.process.send_signal(signal.SIGHUP)
    return until(lambda: re.search(r"\[gateways.webgate] .*", server.log[seen:], re.DOTALL))[0]


async def test_sighup_changes_the_settings_for_new_calls_only(own_server, tmp_path):
    waiting = flat("wait", "await_file", "path", "Output")
    server = own_server(f"[limits]\njobs = 1\n{APP}{BASIC}{waiting}")
    async with session(server, "shout", saying("hel", 0)) as socket:
        assert "was read again" in hang_up(server, APP + flat("new", "words", "Text", "Word") + waiting)
        assert post(server, "shout", saying("a")).status_code == 404
        await socket.send_json(more("lo", 2))
        assert await rest_of(socket) == results(("HELLO", 2))
    for wrong, named in [
        (APP + flat("new", "missing", "Text", "Word"), "services.new.workflow"),
        ('[gateways.webgate]\nprefix = "/x"\n' + APP, "webgate.prefix"),
        ("[gateways", "not valid TOML"),
        ("", "is gone"),
    ]:
        assert named in hang_up(server, wrong)
        assert outcome(post(server, "new", saying("a"))) == {"result": "a", "status": 3}

    async with session(server, "wait", saying(str(tmp_path / "full"))) as socket:
        until((tmp_path / "full.began").exists)
        assert outcome(post(server, "new", saying("a"))) == (429, 10010)
        (tmp_path / "full").touch()
        assert len(await rest_of(socket)) == 1

    hang_up(server, f"[gateways.webgate]\nread_timeout = 0.1\n{APP}{waiting}")
    assert await talk(server, "wait") == await talk(server, "wait", saying("a", 0)) == [10200]

    hang_up(server, f"[gateways.webgate]\nsession_timeout = 0.2\n{APP}{waiting}")
    assert await talk(server, "wait", saying("a", 0)) == [10114]
    late = post(server, "wait", saying(str(tmp_path / "never")))
    assert outcome(late) == (504, 10114)
    until((tmp_path / "never.cancelled").exists)


def test_anonymous_lets_in_this_machine_alone_and_a_prefix_is_signed(own_server):
    server = own_server(f'[gateways.webgate]\nanonymous = true\nprefix = "/ai"\nclock_skew = 1e10\n{APP}{BASIC}')
    answer = send(server, "POST", "/ai/v2/shout", more("hello", 3)).json()
    assert answer["data"]["result"] == "HELLO"
    assert send(server, "POST", "/v2/shout", saying("a")).status_code == 404
    remote = {"X-Forwarded-For": "192.0.2.1"}
    assert send(server, "POST", "/ai/v2/shout", saying("a"), remote).status_code == 401
    assert send(server, "POST", "/ai" + signed(server, "POST", "/v2/shout"), saying("a"), remote).status_code == 401
    assert send(server, "POST", signed(server, "POST", "/ai/v2/shout"), saying("a"), remote).status_code == 200


@pytest.mark.slow
async def test_the_largest_input_passes_and_a_shutdown_has_its_own_code(own_server, tmp_path):
    services = flat("size", "strip", "text", "Output") + flat("gated", "gated", "path", "Step")
    server = own_server(APP + services, files={"store/more.py": MODULES})
    large = saying("a".ljust(22_500_000))
    assert outcome(post(server, "size", large))["result"] == "a"
    assert await talk(server, "size", large) == results(("a", 2))
    async with (
        session(server, "gated", saying(str(tmp_path / "never"))) as socket,
        session(server, "size", saying("a", 0)) as unfinished,
    ):
        await socket.receive_json()
        server.process.terminate()
        assert await rest_of(unfinished) == await rest_of(socket) == [11502]
