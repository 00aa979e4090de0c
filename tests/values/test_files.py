"""Files that are too large for memory, on every route, and what is left of them afterwards."""

import base64
import socket

import pytest
from harness import ok, until
from values.samples import FILM, HOME, SETTINGS, files_of, weight

from aifu_server.model.multipart import split

RUN, JOBS = "/aifu/v1/run", "/aifu/v1/jobs"
MP4 = {"Content-Type": "video/mp4"}
PARTS = {"Accept": "multipart/form-data"}


@pytest.fixture(autouse=True)
def nothing_is_left(media):
    yield
    until(lambda: not files_of(media))


def contents(answer):
    return [(head.filename, data) for head, data in split(ok(answer).content, answer.headers["Content-Type"])]


def test_a_file_has_the_suffix_of_its_upload_and_never_its_path(media):
    assert ok(media.http.post(f"{RUN}/weigh?input.unit=B", content=FILM, headers=MP4)).text == weight(FILM, ".mp4", "B")
    named = {"Content-Disposition": 'attachment; filename="a.flac"'}
    assert ok(media.http.post(f"{RUN}/weigh", content=b"a", headers=named)).text == weight(b"a", ".flac")
    files = [
        ("files", (name, data)) for name, data in (("a.tar.gz", FILM), ("../../b.x/y", b"/etc/hosts"), ("c.json", b""))
    ]
    assert ok(media.http.post(f"{RUN}/suffixes", files=files)).json()["outputs"]["Output"] == [
        "2500000.gz",
        "10",
        "0.json",
    ]
    assert ok(media.run("weigh", file=base64.b64encode(b"a").decode())).json()["outputs"]["Output"] == weight(b"a", "")


def test_a_file_passes_between_modules_and_comes_back(media):
    assert ok(media.http.post(f"{RUN}/relay", content=FILM)).text == weight(FILM, ".out")
    assert ok(media.http.post(f"{RUN}/rename", content=FILM)).content == FILM
    assert contents(media.http.post(f"{RUN}/both", content=FILM, headers=MP4 | PARTS)) == [("Output.mp4", FILM)] * 2


def test_a_file_that_a_module_writes_again_was_sent_as_it_was(media):
    answer = media.http.post(f"{RUN}/pages?input.count=2", content=b"a", headers=PARTS)
    assert [data for _, data in contents(answer)] == [b"\0" * 300_000, b"\1" * 300_000]


def test_a_file_that_aifu_did_not_make_stays(media, tmp_path):
    (tmp_path / "own.wav").write_bytes(FILM)
    answer = ok(media.http.post(f"{RUN}/existing", content=str(tmp_path / "own.wav")))
    assert (answer.content, answer.headers["Content-Type"]) == (FILM, "audio/wav")
    assert (tmp_path / "own.wav").read_bytes() == FILM
    assert "names no file" in ok(media.http.post(f"{RUN}/existing", content=str(tmp_path)), 500).text


def test_a_file_becomes_bytes_only_within_the_limit_for_memory(media):
    assert ok(media.http.post(f"{RUN}/measure", content=FILM[:500_000])).json() == 500_000
    assert "message_bytes" in ok(media.http.post(f"{RUN}/measure", content=FILM), 500).text
    assert "raw or multipart" in ok(media.http.post(f"{RUN}/rename", files={"file": FILM}), 500).text


def test_a_body_past_its_limit_is_refused(media):
    for sent in ({"content": FILM * 2}, {"content": iter([FILM] * 2)}, {"files": {"file": FILM + FILM[:2_000_000]}}):
        assert "file_bytes" in ok(media.http.post(f"{RUN}/weigh", **sent), 413).text
    assert (
        "message_bytes"
        in ok(media.http.post(f"{RUN}/weigh", files={"file": b"a"}, data={"unit": "a" * 1_100_000}), 413).text
    )
    assert "4096 parts" in ok(media.http.post(f"{RUN}/suffixes", files=[("files", b"")] * 4097), 413).text


def half_sent(server):
    plain = socket.create_connection(("127.0.0.1", server.port))
    connection = server.tls().wrap_socket(plain, server_hostname="localhost")
    head = f"POST {RUN}/weigh HTTP/1.1\r\nHost: localhost\r\nContent-Length: 3000000\r\n"
    head += f"Authorization: Bearer {server.token()}\r\n\r\n"
    before = set(files_of(server))
    connection.sendall(head.encode() + FILM)
    until(lambda: set(files_of(server)) - before)
    return connection


def test_an_upload_that_is_cut_off_leaves_nothing(media):
    half_sent(media).close()


@pytest.mark.parametrize("durable", [True, False])
def test_a_file_goes_through_an_instances_queues(media, durable):
    instance, key = media.instance("rename", durable=durable), {"Idempotency-Key": "k"}
    for _ in range(2):
        ok(instance.post("/Input/file", content=FILM, headers=key))
    ok(instance.post("/Input/file", content=FILM[:-1] + b"x", headers=key), 422)
    ok(instance.post("/Input", files={"file": ("a.txt", b"small")}))
    ok(instance.post("/Input", content=FILM))
    assert ok(instance.get("/Output/Output", headers={"Accept": "application/octet-stream"})).content == FILM
    assert instance.receive("Output") == base64.b64encode(b"small").decode()
    assert ok(instance.get("/Output/Output")).content == len(FILM).to_bytes(4, "little") + FILM


def test_a_job_takes_and_gives_files(media):
    job = ok(media.http.post(f"{JOBS}?workflow=both&retries=1&label=a", files={"file": ("a.mkv", FILM)}), 202).json()
    ended = ok(media.http.get(f"{JOBS}/{job['id']}?wait=30")).json()
    assert (ended["state"], ended["label"], "outputs" in ended) == ("succeeded", "a", False)
    assert contents(media.http.get(ended["outputs_url"])) == [("Output.mkv", FILM)] * 2
    assert contents(media.http.get(f"{JOBS}/{job['id']}/inputs", headers=PARTS)) == [("file.mkv", FILM)]
    assert "retrys" in ok(media.http.post(f"{JOBS}?workflow=both&retrys=1", content=b"a"), 400).text
    assert "?workflow=" in ok(media.http.post(JOBS, files={"file": b"a"}), 400).text


@pytest.mark.slow
def test_after_a_kill_queued_files_are_there_and_no_other(own_server, tmp_path):
    server, gate = own_server(SETTINGS, samples=HOME), tmp_path / "gate"
    paused, cycle = server.instance("weigh"), server.instance("recall")
    ok(cycle.post("/Exchange", content="plum"))
    ok(paused.get("/Pause"))
    ok(paused.post("/Input", content=FILM, headers=MP4))
    job = ok(server.http.post(JOBS, params={"workflow": "stall", "input.until": str(gate)}, content=FILM), 202).json()
    until(lambda: any(path.name == "file" for path in files_of(server)))
    with half_sent(server):
        server.kill()
    gate.touch()
    server.start()
    ok(paused.get("/Resume"))
    assert paused.receive("Output") == weight(FILM, ".mp4")
    assert ok(server.http.get(f"{JOBS}/{job['id']}?wait=30")).json()["outputs"] == {"Output": len(FILM)}
    assert ok(cycle.post("/Exchange", content="pear")).text == "plum 1"
    until(lambda: not files_of(server))
