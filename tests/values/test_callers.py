"""Arrays, images, paths and dates go in as they are: through the SDK, the test helper and `aifu run`."""

import datetime
import io
import subprocess
import sys
from contextlib import closing
from functools import partial

import numpy as np
import pytest
from PIL import Image
from values.samples import FILM, HOME, npy, weight

from aifu_server import aim, testing
from aifu_server.client import Client, Invalid


@pytest.fixture(scope="module")
def client(media):
    with Client(media.url, token=media.token(), ca=media.ca) as made:
        yield made


@pytest.fixture(params=["run", "exchange", "job", "helper"])
def call(request, client):
    def exchange(workflow, **inputs):
        with client.start(workflow) as instance:
            return instance.exchange(**inputs)

    def job(workflow, **inputs):
        return client.submit(workflow, **inputs).wait()

    way = {"run": client.run, "exchange": exchange, "job": job, "helper": partial(testing.run, home=HOME)}[
        request.param
    ]
    return lambda workflow, **inputs: way(workflow, **inputs)["Output"]


def test_values_go_in_as_they_are(call, tmp_path):
    array = np.array([[1, np.inf]], np.float16)
    np.testing.assert_array_equal(call("transpose", array=array), array.T, strict=True)
    assert call("centre", points=[np.ones(3)]) == "float32 (1, 3)"
    assert call("size", photo=Image.new("CMYK", (3, 2))) == "3x2"
    assert Image.open(io.BytesIO(call("shrink", photo=Image.new("RGB", (4, 2))))).size == (2, 1)
    (film := tmp_path / "a.webm").write_bytes(FILM)
    (note := tmp_path / "é.txt").write_bytes(b"abc")
    assert call("weigh", file=film) == weight(FILM, ".webm")
    assert call("suffixes", files=[film, note, b"a"]) == ["2500000.webm", "3.txt", "1"]
    assert (call("length", data=note), call("both", file=note)) == (3, [b"abc"] * 2)
    assert call("pages", file=b"", count=1) == [bytes(300_000)]
    order = call("postpone", order={"day": datetime.date(2024, 2, 28), "id": "0" * 32})
    assert (order["day"], order["note"]) == ("2024-02-29", b"none")
    with pytest.raises(Invalid, match="cannot be read"):
        call("weigh", file=tmp_path / "missing")


def test_a_vector_of_another_rank_runs(client):
    for run in (client.run, partial(testing.run, home=HOME)):
        assert run("double", vector=np.ones((1, 2), np.float32)) == {"Output": [[2.0, 2.0]]}


def test_a_large_file_is_sent_to_a_queue_and_comes_back_from_a_run(client, tmp_path):
    (film := tmp_path / "a.webm").write_bytes(FILM)
    assert client.run("rename", file=film) == {"Output": FILM}
    with client.start("weigh") as instance:
        instance.send("file", film)
        assert instance.receive("Output") == weight(FILM, ".webm")


def test_an_object_at_a_workflows_own_port_is_refused_by_its_class():
    @aim
    def opened(text: str) -> closing: ...

    with pytest.raises(Invalid, match=r"contextlib\.closing"):
        testing.run(opened, text="")


@pytest.mark.slow
@pytest.mark.parametrize("remote", [False, True])
def test_aifu_run_reads_and_saves_files(media, tmp_path, remote):
    def run(*words):
        where = ["--url", media.url] if remote else []
        environment = {"AIFU_TOKEN": media.token(), "PYTHONPATH": ":".join(sys.path)}
        return subprocess.check_output(media.command("run", *words, *where), cwd=tmp_path, env=environment, text=True)

    (tmp_path / "a.npy").write_bytes(npy(np.array([[1, 2]], np.int8)))
    (tmp_path / "b.ogg").write_bytes(FILM)
    assert run("transpose", "array=@a.npy") == "[[1], [2]]\n"
    run("transpose", "array=@a.npy", "--output", "out.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), np.array([[1], [2]], np.int8), strict=True)
    assert run("suffixes", "files=@b.ogg", "files=@a.npy") == '["2500000.ogg", "130.npy"]\n'
    run("rename", "file=@b.ogg", "--output", "out.ogg")
    assert (tmp_path / "out.ogg").read_bytes() == FILM
