"""The standard's data plane: bodies, reads and their faults."""

import contextlib
import gzip
import http.client
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import PORT_DATA, ok, until

POINT = struct.pack("<hhI", 1, -2, 2) + "é".encode()


def connect(server):
    return contextlib.closing(http.client.HTTPSConnection("localhost", server.port, context=server.tls(), timeout=30))


def test_a_struct_goes_in_and_out_in_either_form(server):
    instance = server.instance("flip")
    ok(instance.post("/Input/point", content=POINT, headers=PORT_DATA))
    assert instance.receive("Output") == {"x": -2, "y": 1, "label": "é"}
    ok(instance.send("POINT", {"x": -2, "y": 1, "label": "é"}))
    response = ok(instance.get("/Output/output"))
    assert (response.content, response.headers["Content-Type"]) == (POINT, "MPAI/port-data")
    assert response.headers["Cache-Control"] == "no-store"


@pytest.mark.parametrize("data", [b"", POINT[:-1], POINT + b"!", POINT[:4] + b"\xff" * 4])
def test_bytes_that_do_not_fit_name_port_type_and_offset(server, data):
    detail = ok(server.instance("flip").post("/Input/point", content=data, headers=PORT_DATA), 400).json()["detail"]
    assert "'point'" in detail and "int16 x" in detail and "offset" in detail


@pytest.mark.parametrize(
    ("data", "kind"),
    [
        ("né".encode(), None),
        ("né".encode("utf-8-sig"), "text/plain"),
        ("né".encode("utf-16"), "application/x-www-form-urlencoded"),
        ("né".encode("latin-1"), 'text/plain; charset="ISO-8859-1"'),
        ('"né"'.encode("utf-8-sig"), "Application/JSON; charset=utf-8"),
    ],
)
def test_text_reads_the_same_however_it_was_saved(server, data, kind):
    instance = server.instance("shout")
    ok(instance.post("/Input/text", content=data, headers={"Content-Type": kind} if kind else {}))
    assert instance.receive("Loud") == "NÉ"


@pytest.mark.parametrize(("kind", "status"), [("text/plain", 400), ("text/plain; charset=zlib", 415)])
def test_text_that_cannot_be_decoded_is_refused(server, kind, status):
    ok(server.instance("shout").post("/Input/text", content=b"n\xe9", headers={"Content-Type": kind}), status)


def test_raw_bytes_come_back_under_their_media_type(server):
    instance, data = server.instance("mirror"), bytes(range(256)) * 5000
    ok(instance.post("/Input/data", content=gzip.compress(data), headers={"Content-Encoding": "gzip"}))
    response = ok(instance.get("/Output/Output", headers={"Accept": "image/*, */*;q=0.1"}))
    assert (response.content, response.headers["Content-Type"]) == (data[::-1], "image/png")


def test_a_form_that_the_port_lacks_is_refused_and_takes_nothing(server):
    instance = server.instance("flip")
    ok(instance.post("/Input/point", content=POINT, headers={"Content-Type": "image/png"}), 415)
    ok(instance.post("/Input/point", content=POINT, headers=PORT_DATA))
    ok(instance.get("/Output/Output", headers={"Accept": "text/plain"}), 406)
    assert instance.receive("Output")["x"] == -2


@pytest.mark.parametrize(("encoding", "status"), [("gzip", 400), ("compress", 415)])
def test_a_body_that_does_not_match_its_encoding_is_refused(server, encoding, status):
    ok(server.instance("strip").post("/Input/text", content=b"plain", headers={"Content-Encoding": encoding}), status)


def test_nan_is_an_error_in_json_and_a_value_in_bytes(server):
    instance = server.instance("ratio")
    ok(instance.post("/Input", json={"inputs": {"top": 1, "bottom": 0}}))
    assert "'Output'" in ok(instance.read("Output", after=0), 500).json()["detail"]
    assert str(struct.unpack("<d", ok(instance.get("/Output/Output?after=0")).content)[0]) == "nan"
    assert ok(server.run("ratio", top=1, bottom=0), 500).json()["port"] == "Output"


def test_a_failure_names_its_module_and_ends_one_exchange(server):
    instance = server.instance("tidy")
    for text in ("refuse", "fail", "go on"):
        ok(instance.send("Text", text))
    rejected, failed = ok(instance.read("Result"), 422), ok(instance.read("Result"), 500)
    assert "say something else" in rejected.json()["detail"]
    assert (failed.json()["module"], failed.headers["AIFU-Exchange"]) == ("shout", "2")
    assert "log alone" in failed.json()["exception_message"] and "log alone" in server.log
    assert instance.receive("Result") == "GO ON"
    assert [instance.receive("Stripped") for _ in range(3)] == ["refuse", "fail", "go on"]
    status = instance.status()
    assert (status["state"], status["last_failed"], status["modules"]["shout"]["failures"]) == ("ACTIVE", "shout", 2)


def test_a_stream_that_breaks_gives_its_messages_and_then_the_error(server):
    instance = server.instance("loud-words")
    ok(instance.send("Text", "one two snap three"))
    assert [instance.receive("Word") for _ in range(2)] == ["ONE", "TWO"]
    assert ok(instance.read("Word"), 500).json()["module"] == "words"


def test_nothing_is_never_mistaken_for_data(server):
    instance = server.instance("parity")
    for number in (1, 3):
        ok(instance.send("number", number))
    assert ok(instance.read("Even"), 204).headers["AIFU-Reason"] == "done"
    assert ok(instance.get("/Output/Even"), 404).headers["AIFU-Reason"] == "done"
    assert ok(instance.read("Even", wait=0.01), 204).headers["AIFU-Reason"] == "timeout"


def test_an_optional_input_is_awaited_until_a_read_or_a_second_message(server):
    instance = server.instance("shout")
    for port, text in (("text", "a"), ("text", "b"), ("suffix", "!"), ("suffix", "?"), ("text", "c"), ("text", "d")):
        ok(instance.send(port, text))
    assert [instance.receive("Loud") for _ in range(4)] == ["A", "B!", "C?", "D"]


def test_a_read_with_after_can_be_repeated(server):
    instance = server.instance("count_to")
    ok(instance.send("last", 3))
    assert [instance.receive("Number", after=after) for after in (0, 0, 1, 1, 2)] == [1, 1, 2, 2, 3]
    assert ok(instance.read("Number", after=0), 410).json()["after"] == 2


@pytest.mark.parametrize("query", ["wait=soon", "wait=-1", "wait=nan", "after=1.5", "after=inf", "timeout=x"])
def test_a_bad_query_is_named(server, query):
    detail = ok(server.instance("strip").get(f"/Output/Output?{query}"), 400).json()["detail"]
    assert query.partition("=")[0] in detail


def test_an_input_repeated_with_its_key_counts_once(server):
    instance = server.instance("tally")
    with ThreadPoolExecutor() as pool:
        for response in pool.map(lambda _: instance.send("amount", 5, headers={"Idempotency-Key": "k"}), range(6)):
            ok(response)
    assert "different content" in ok(instance.send("amount", 6, headers={"Idempotency-Key": "k"}), 422).text
    ok(instance.send("amount", 1))
    assert [instance.receive("Total") for _ in range(2)] == [5, 6]


def test_outputs_that_were_not_asked_for_are_not_kept(server):
    instance = server.instance("tidy", outputs=["result"])
    ok(instance.send("Text", "a"))
    assert instance.receive("Result") == "A"
    assert "left out" in ok(instance.read("Stripped"), 404).json()["detail"]
    assert instance.status()["queues"]["outputs"] == {"Result": 0}


def test_readers_that_hang_up_take_nothing(server):
    instance = server.instance("strip")
    for _ in range(10):
        with connect(server) as gone:
            gone.request("GET", f"{instance.path}/Output/Output", headers=server.bearer())
            ok(instance.read("Output", wait=0), 204)
    ok(instance.read("Output", wait=0.1), 204)
    ok(instance.send("text", "for whoever is left"))
    assert instance.receive("Output") == "for whoever is left"


def test_a_blocked_module_delays_nobody_else_and_stop_reaches_it(server, tmp_path):
    instance = server.instance("await_file")
    for name in range(40):
        ok(instance.send("path", str(tmp_path / str(name))))
    until(lambda: len(list(tmp_path.glob("*.began"))) == 32)
    assert ok(server.run("shout", text="a")).json()["outputs"] == {"Loud": "A"}
    assert instance.status()["queues"] == {"inputs": {"path": 8}, "outputs": {"Output": 0}, "running": 32}
    ok(instance.get("/Stop"))
    until(lambda: len(list(tmp_path.glob("*.cancelled"))) == 32)
    assert len(list(tmp_path.glob("*.began"))) == 32


def test_pause_lets_a_running_call_finish_and_starts_not_even_the_next_of_its_chain(server, tmp_path):
    ok(
        server.upload(
            "wait-and-shout", "Path -> await_file.path", "await_file.Output -> shout.text", "shout.Loud -> Out"
        )
    )
    instance, path = server.instance("wait-and-shout"), tmp_path / "go"
    ok(instance.send("Path", str(path)))
    until(path.with_suffix(".began").exists)
    ok(instance.get("/Pause"))
    path.touch()
    until(lambda: "await_file" in instance.status()["modules"])
    ok(instance.read("Out", wait=0.1), 204)
    assert "shout" not in instance.status()["modules"]
    ok(instance.get("/Resume"))
    assert instance.receive("Out") == str(path).upper()


def test_limits_on_bodies_are_named_and_applied_early(own_server):
    server = own_server("[limits]\nmessage_bytes = 1000")
    instance = server.instance("strip")
    ok(instance.post("/Input/text", content=b"a" * 1000))
    for options in (
        {"content": b"a" * 1001},
        {"content": iter([b"a" * 600] * 2)},
        {"content": gzip.compress(b"a" * 100_000), "headers": {"Content-Encoding": "gzip"}},
        {"files": {"text": b"a" * 2000}},
    ):
        assert "message_bytes" in ok(instance.post("/Input", **options), 413).json()["detail"]

    def first_line(headers):
        with connect(server) as connection:
            connection.request("POST", f"{instance.path}/Input/text", headers=headers)
            return connection.sock.recv(4096).split(b"\r\n")[0]

    invited = {"Expect": "100-continue", "Content-Length": "10"}
    assert first_line(invited) == b"HTTP/1.1 401 Unauthorized"
    assert first_line(server.bearer() | invited) == b"HTTP/1.1 100 Continue"
    assert first_line(server.bearer() | invited | {"Content-Length": "2000"}).startswith(b"HTTP/1.1 413")

    server.write("aifu.toml", "[limits]\nstall_seconds = 0.2")  # only now, since any body may be this late
    server.crash_and_restart()
    assert first_line(server.bearer() | {"Content-Length": "10"}) == b"HTTP/1.1 408 Request Timeout"


def test_a_whole_url_may_stand_for_the_path(server):
    with connect(server) as connection:
        connection.request("POST", f"{server.url}/aifu/v1/run/shout", "a", server.bearer())
        assert connection.getresponse().read() == b"A"


@pytest.mark.parametrize(
    ("version", "asked", "said"),
    [("1.1", "", None), ("1.1", "close", "close"), ("1.0", "", "close"), ("1.0", "keep-alive", "keep-alive")],
)
@pytest.mark.parametrize("method", ["GET", "HEAD"])
def test_a_connection_lasts_as_the_client_asks(server, method, version, asked, said):
    whole = ok(server.http.get("/healthz")).content
    body = whole if method == "GET" else b""
    request = f"{method} /healthz HTTP/{version}\r\nHost: localhost\r\nConnection: {asked}\r\n\r\n".encode()
    with connect(server) as connection:
        connection.connect()
        for _ in range(1 if said == "close" else 2):
            connection.sock.sendall(request)
            head, _, rest = connection.sock.recv(4096).partition(b"\r\n\r\n")
            headers = dict(line.split(": ") for line in head.decode().splitlines()[1:])
            assert (rest, headers["Content-Length"], headers.get("Connection")) == (body, str(len(whole)), said)
        assert said != "close" or connection.sock.recv(1) == b""
