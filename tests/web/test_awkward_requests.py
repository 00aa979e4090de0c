"""Requests that are cut short, mistyped, oddly put or very large."""

import asyncio
import contextlib
import gzip
import http.client
import random
import zlib

import aiohttp
import pytest
from harness import ok, until

from aifu_server.model import names
from aifu_server.model.datatypes import read_json
from aifu_server.model.datatypes.walk import MAX_PARTS
from aifu_server.model.errors import Malformed
from aifu_server.model.multipart import Head, split

TEXT = random.Random(0).randbytes(40_000).hex().encode()
FORM = {"Content-Type": "multipart/form-data; boundary=b"}
WATCHED = """
import threading
from collections.abc import Iterator
from pathlib import Path

from aifu_server import Context, aim
from aifu_server.model.datatypes import DataType
from aifu_server.web.api import workflows

on_loop = set()


def watch(owner, name):
    real = getattr(owner, name)

    def watched(*arguments):
        large = name == "svg" or len(repr(arguments[-1])) > 100_000
        if large and threading.current_thread() is threading.main_thread():
            on_loop.add(name)
        return real(*arguments)

    setattr(owner, name, watched)


for name in "decode", "from_json", "to_json":
    watch(DataType, name)
watch(workflows, "svg")


@aim
def done_on_loop() -> list[str]:
    return sorted(on_loop)


@aim
def length(words: list[str]) -> int:
    return len(words)


@aim
def repeat(times: int) -> list[str]:
    return ["word"] * times


@aim
def pages(count: int) -> Iterator[dict]:
    for _ in range(count):
        yield {"lines": ["x" * 100_000]}
"""


def shout(server, body, encoding):
    return server.http.post("/aifu/v1/run/shout", content=body, headers={"Content-Encoding": encoding})


def form(*headers):
    return b'--b\r\nContent-Disposition: form-data; name="text"\r\n' + b"".join(headers) + b"\r\nYQ==\r\n--b--\r\n"


@pytest.mark.parametrize(
    ("encoding", "body"),
    [
        ("gzip", gzip.compress(TEXT)),
        ("GZIP", gzip.compress(TEXT[:9]) + gzip.compress(TEXT[9:])),
        ("deflate", zlib.compress(TEXT)),
        ("deflate", zlib.compress(TEXT, wbits=-15)),
    ],
    ids=["gzip", "two gzip streams", "deflate", "bare deflate"],
)
def test_a_compressed_body_arrives_whole_or_not_at_all(server, encoding, body):
    assert ok(shout(server, body, encoding)).content == TEXT.upper()
    for cut in 1, len(body) // 2, len(body) - 1:
        assert "cut short" in ok(shout(server, body[:cut], encoding), 400).json()["detail"]


def test_an_encoding_that_is_not_supported_is_told_the_cure(server):
    assert "gzip" in ok(shout(server, b"a", "br"), 415).json()["detail"]


def test_a_form_may_be_compressed_but_its_parts_are_never_taken_encoded(server):
    def run(body, **headers):
        return server.http.post("/aifu/v1/run/strip", content=body, headers=FORM | headers)

    assert ok(run(gzip.compress(form()), **{"Content-Encoding": "gzip"})).json()["outputs"] == {"Output": "YQ=="}
    assert "as they are" in ok(run(form(b"Content-Transfer-Encoding: base64\r\n")), 415).json()["detail"]
    ok(run(form(b"X: y\r\n" * 1000)), 400)


def test_parts_are_split_as_clients_write_them():
    body = (
        b"a preamble\n--b \r\ncontent-disposition: form-data; name=one\r\n\r\n\r\n"
        b"--b\r\nContent-Disposition: form-data; name*=utf-8''tw%C3%B6\r\n\r\n"
        b'--b\r\nContent-Disposition: form-data; name="\xc3\xa9"; filename=""\r\nContent-Type: a/b\r\n\r\n'
        b"\r\n\r\n--a\r\n\r\n--b--\r\nan epilogue"
    )
    assert split(body, 'multipart/form-data; Boundary="b"') == [
        (Head("one", None, ""), b""),
        (Head("twö", None, ""), b""),
        (Head("é", "", "a/b"), b"\r\n\r\n--a\r\n"),
    ]


@pytest.mark.parametrize("accept", ["application/problem+json, application/json", "application/*"])
def test_other_ways_to_accept_json_get_json(server, accept):
    assert ok(server.http.post("/aifu/v1/run/shout", content="a", headers={"Accept": accept})).text == '"A"'


@pytest.mark.parametrize(
    ("tail", "advice"), [("/pause", "Write 'Pause'"), ("/", "'/' too many"), ("/Output", "incomplete")]
)
def test_a_mistyped_path_is_told_where(server, tail, advice):
    assert advice in ok(server.instance("strip").get(tail), 404).json()["detail"]


def test_a_workflow_that_names_itself_is_not_offered_as_the_cure(server):
    assert "mean 'itself'" not in ok(server.upload("itself", "A -> itself.A", "itself.B -> B"), 422).text


def test_a_start_whose_controller_is_deleted_meanwhile_is_not_acknowledged(server):
    controller, body = server.controller(), b'{"workflow": "strip"}'
    prefix, _, cid = controller.rpartition("/")
    headers = server.bearer() | {"Expect": "100-continue", "Content-Length": str(len(body))}
    with contextlib.closing(http.client.HTTPSConnection("localhost", server.port, context=server.tls())) as slow:
        slow.request("POST", f"{controller}/AIW/Start", headers=headers)
        assert slow.sock.recv(100).startswith(b"HTTP/1.1 100")
        ok(server.http.delete(f"{prefix}/Controller/{cid}"))
        slow.send(body)
        assert slow.getresponse().status == 404


def test_a_search_has_only_so_many_words(server):
    query = " ".join(map(str, range(33)))
    assert "32 words" in ok(server.http.get("/aifu/v1/workflows", params={"q": query}), 400).json()["detail"]


def test_among_thousands_of_names_the_nearest_is_found_by_comparing_few(monkeypatch):
    compared, ratio = [], names.difflib.SequenceMatcher.ratio
    monkeypatch.setattr(names.difflib.SequenceMatcher, "ratio", lambda self: compared.append(self) or ratio(self))
    known = [*(f"translation{number}" for number in range(4000)), "translator"]
    assert names.suggest("transaltor", known).startswith("Did you mean 'translator'")
    assert len(compared) < 50


def test_json_of_too_many_parts_is_refused_but_brackets_in_text_are_not():
    with pytest.raises(Malformed, match="flat arrays"):
        read_json(b'["\\\\",' + b"[]," * MAX_PARTS + b"0]")
    assert len(read_json(b'["\\"' + b"[" * MAX_PARTS + b'"]')[0]) == MAX_PARTS + 1


async def test_large_values_hold_up_nobody_and_stay_within_their_limits(own_server, tmp_path):
    server = own_server("[limits]\nqueue_bytes = 1_000_000", files={"store/watched.py": WATCHED})
    words = ["word"] * 50_000

    def socket_to(instance):
        return session.ws_connect(f"{server.url}{instance.path}/Stream", ssl=server.tls())

    assert ok(server.run("length", words=words)).json()["outputs"] == {"Output": len(words)}
    ok(server.http.get("/aifu/v1/workflows/tidy/graph"))
    queued = server.instance("length")
    ok(queued.send("words", words))
    assert queued.receive("Output") == len(words)
    repeating = server.instance("repeat")
    ok(repeating.send("times", len(words)))
    with server.http.stream(
        "GET", f"{repeating.path}/Output/Output", headers={"Accept": "text/event-stream"}
    ) as events:
        assert next(line for line in events.iter_lines() if line.startswith("data:")).count("word") == len(words)

    async with asyncio.timeout(60), aiohttp.ClientSession(headers=server.bearer()) as session:
        async with socket_to(server.instance("length")) as socket:
            await socket.send_json({"inputs": {"words": words}})
            assert (await socket.receive_json())["value"] == len(words)

        async with socket_to(server.instance("await_file")) as socket:
            for name in "abc":
                await socket.send_json({"inputs": {"path": str(tmp_path / name)}, "padding": "x" * 500_000})
            await asyncio.to_thread(until, (tmp_path / "b.began").exists)
            await asyncio.sleep(0.2)
            assert not (tmp_path / "c.began").exists()
            (tmp_path / "a").touch()
            await asyncio.to_thread(until, (tmp_path / "c.began").exists)
            (tmp_path / "b").touch()

    assert ok(server.run("done_on_loop")).json()["outputs"] == {"Output": []}
    ok(server.run("pages", count=9))
    assert "queue_bytes" in ok(server.run("pages", count=11), 413).json()["detail"]
