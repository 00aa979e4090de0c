"""Dropped replies, plain servers, restarts and wrong credentials."""

import json
import re
import socket
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from harness import PASSWORD, Site, until

from aifu_server.client import (
    Busy,
    Client,
    Conflict,
    Denied,
    Error,
    Invalid,
    ModuleFailed,
    Timeout,
    Unavailable,
    Untrusted,
    instances,
)
from aifu_server.model.errors import outcome_unknown

STANDARD = re.compile(
    r"POST /MPAI/AIFU/Controller|DELETE /MPAI/\w+/Controller/[\w-]+|POST /MPAI/\w+/[\w-]+/(Workflow|Upload|AIW/Start)"
    r"|(GET /MPAI/\w+/[\w-]+/AIW/[\w-]+(/Pause|/Resume|/Stop|/Output/\w+)?)|POST /MPAI/\w+/[\w-]+/AIW/[\w-]+/Input/\w+"
)


class Standard:
    """Lets through the standard's routes and the URL from Discover, and strips aifu's headers.

    With `plain` it also hides all else that the standard lacks, as another maker's server would.
    """

    def __init__(self, plain=False):
        self.plain, self.discovered, self.refused = plain, set(), []

    def __call__(self, request, forward):
        path = request.path.partition("?")[0]
        if not STANDARD.fullmatch(f"{request.command} {path}") and path not in self.discovered:
            self.refused.append(path)
            return 403, b"", {}
        if self.plain:
            request.path = path
            del request.headers["Idempotency-Key"]
        status, body, headers = forward()
        if path.endswith("/Workflow") and status == 200:
            self.discovered.add("/" + json.loads(body)["url"].split("/", 3)[3])
        if self.plain and path.endswith("/Start"):
            body = json.dumps({key: json.loads(body)[key] for key in ("controller", "id", "name", "state")}).encode()
        if self.plain and status >= 400:
            body = b""
        return status, body, {name: value for name, value in headers.items() if not name.startswith("aifu-")}


def every_other_reply_lost(inner=lambda request, forward: forward(), instead=None):
    counts = Counter()

    def meddle(request, forward):
        answer = inner(request, forward)
        counts[request.command, request.path] += 1
        return instead if counts[request.command, request.path] % 2 else answer

    return meddle


@pytest.mark.parametrize("plain", [False, True])
def test_the_lifecycle_needs_only_the_standards_routes(proxied, plain):
    gate = Standard(plain)
    client, proxy = proxied(gate)
    with client.start("tally") as tally:
        tally.pause()
        assert tally.status()["state"] == "PAUSED"
        for amount in (3, -9, 4):
            tally.send("amount", amount)
        tally.resume()
        assert tally.receive("Total") == 3
        with pytest.raises(Error) as refusal:
            tally.receive("Total")
        assert (refusal.value.status, tally.receive("Total")) == (422, 7)
    with pytest.raises(Conflict):
        tally.receive("Total")
    with client.start("words") as words:
        for text in ("a b", "c"):
            words.send("text", text)
            assert list(words.stream("Word")) == text.split()
    client.close()
    assert not gate.refused and proxy.seen[-1].startswith("DELETE")


def test_without_headers_a_timeout_is_not_taken_for_an_end(proxied, monkeypatch):
    monkeypatch.setattr(instances, "POLL_SECONDS", 0.1)
    client, proxy = proxied(Standard())
    with client.start("shout") as shout, ThreadPoolExecutor() as pool:
        reading = pool.submit(shout.receive, "Loud")
        until(lambda: sum("/Output/" in each for each in proxy.seen) > 2 or reading.done())
        shout.send("text", "a")
        assert reading.result() == "A"


FAILOVER = 503, json.dumps(outcome_unknown().shown()).encode(), {}
BAD_GATEWAY = 502, b"<h1>Bad gateway</h1>", {}


@pytest.mark.parametrize("instead", [None, FAILOVER, pytest.param(BAD_GATEWAY, marks=pytest.mark.slow)])
def test_lost_replies_lose_and_double_nothing(proxied, server, instead):
    client, _ = proxied(every_other_reply_lost(instead=instead))
    with client.start("tally") as tally:
        tally.send("amount", 1)
        assert tally.put(amount=10) == 2
        assert [tally.receive("Total"), tally.receive("Total")] == [1, 11]
        assert tally.exchange(amount=100) == {"Total": 111}
        assert len(server.http.get(f"/MPAI/AIFU/{tally.status()['controller']}/AIW").json()["instances"]) == 1
    assert client.run("shout", text="a") == {"Loud": "A"}
    assert client.upload("brief", {"channels": ["In -> shout.text", "shout.Loud -> Out"]})["revision"] == 1
    assert client.restore("brief", 1)["revision"] == 2
    assert [each["revision"] for each in client.revisions("brief")] == [2, 1]
    client.remove("brief")


def test_lost_replies_and_stripped_headers_together_lose_nothing(proxied):
    client, _ = proxied(every_other_reply_lost(Standard()))
    with client.start("words") as words:
        words.send("text", "a snap")
        words.send("text", "b")
        assert words.receive("Word") == "a"
        with pytest.raises(ModuleFailed):
            words.receive("Word")
        assert list(words.stream("Word")) == ["b"]


def test_a_plain_server_is_never_sent_an_input_or_a_read_twice(proxied):
    client, proxy = proxied(every_other_reply_lost(Standard(plain=True)))
    with client.start("tally") as tally:
        with pytest.raises(Unavailable, match="may have taken effect"):
            tally.send("amount", 1)
        with pytest.raises(Unavailable, match="may have taken effect"):
            tally.receive("Total")
    assert sum("put/" in each for each in proxy.seen) == 2


def test_a_job_is_not_tried_again_twice_across_a_failover(proxied):
    client, proxy = proxied(every_other_reply_lost(instead=FAILOVER))
    job = client.submit("shout", text="refuse")
    until(lambda: job.status()["state"] == "failed")
    with pytest.raises(Unavailable, match="was not repeated"):
        job.retry()
    assert sum(each.endswith("/retry") for each in proxy.seen) == 1


def test_a_busy_server_is_waited_for_unless_it_asks_for_too_long(proxied):
    refusals = [(429, b"", {"Retry-After": "0"}), (503, b"", {})]
    client, _ = proxied(lambda request, forward: refusals.pop() if refusals else forward())
    assert client.run("shout", text="a") == {"Loud": "A"}
    refusals.append((429, b"", {"Retry-After": "3600"}))
    with pytest.raises(Busy):
        client.search()


def test_every_call_has_a_time_limit(server):
    with Client(server.url, token=server.token(), ca=server.ca, timeout=0.1) as client, pytest.raises(Timeout):
        client.run("doze", seconds=30)


def test_a_wrong_password_is_tried_once(proxied):
    client, proxy = proxied(lambda request, forward: forward(), token=None, auth=("first", "wrong"))
    with pytest.raises(Denied) as denied:
        client.search()
    assert (denied.value.status, len(proxy.seen)) == (401, 1)


def test_an_unknown_certificate_is_refused_with_the_cure(server):
    with Client(server.url, token="secret") as client, pytest.raises(Untrusted, match=r"certs/ca\.pem"):
        client.search()


def test_credentials_go_to_no_other_address(proxied, server):
    document = server.http.get("/aifu/v1/workflows/shout").content
    with Site(lambda request: (200, document)) as store:
        found = 200, json.dumps({"url": f"{store.url}/shout.json"}).encode(), {}
        client, _ = proxied(lambda request, forward: found if request.path.endswith("/Workflow") else forward())
        assert client.start("shout").exchange(text="a") == {"Loud": "A"}
    assert "Authorization" not in store.requests[0].headers


def test_a_closed_port_is_named():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unheard.getsockname()[1]}"
        with Client(url, retry=0.1) as client, pytest.raises(Unavailable, match=f"{url}: Connection refused"):
            client.search()


@pytest.mark.parametrize(
    ("url", "options", "words"),
    [
        ("localhost:8443", {}, "must look like"),
        ("https://a:b@localhost", {}, "must not hold credentials"),
        ("https://localhost", {"ca": "absent.pem"}, "absent.pem"),
        ("https://localhost", {"ca": __file__}, "no PEM certificate"),
        ("https://localhost", {"auth": "a:b"}, "name, password"),
        ("https://localhost", {"token": "a\nb"}, "one line"),
    ],
)
def test_wrong_arguments_are_explained_at_once(url, options, words):
    with pytest.raises(Invalid, match=words):
        Client(url, **options)


@pytest.mark.slow
def test_digest_alone_will_do_also_from_many_threads_and_after_a_restart(own_server):
    server = own_server('[auth]\nschemes = ["digest"]')
    with Client(server.url, auth=("first", PASSWORD), ca=server.ca) as client, ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda text: client.run("shout", text=text)["Loud"], "abcdefgh")) == list("ABCDEFGH")
        with client.start("mirror") as mirror:
            server.crash_and_restart()
            mirror.send("data", b"ab" * 1_000_000)
            assert mirror.receive("Output") == b"ba" * 1_000_000
        assert client.search("upper cases?") == []
    with Client(server.url, auth=("first", "wrong"), ca=server.ca) as client, pytest.raises(Denied):
        client.search()


@pytest.mark.slow
def test_kills_and_shutdowns_lose_and_double_nothing(own_server):
    server = own_server("[limits]\nqueue_messages = 64")
    totals, enough = [], threading.Event()

    def send():
        sent = 0
        while not enough.is_set():
            tally.send("amount", 1)
            sent += 1
        tally.send("amount", 0)
        return sent

    def receive():
        while len(totals) < 2 or totals[-1] != totals[-2] or not enough.is_set():
            totals.append(tally.receive("Total"))

    with Client(server.url, token=server.token(), ca=server.ca) as client, client.start("tally") as tally:
        with ThreadPoolExecutor() as pool:
            work = [pool.submit(send), pool.submit(receive)]
            try:
                for end in (server.kill, server.stop, server.kill, server.kill):
                    until(lambda goal=len(totals) + 20: len(totals) > goal)  # noqa: B008
                    end()
                    server.start()
            finally:
                enough.set()
        sent, _ = (each.result() for each in work)
    assert totals == [*range(1, sent + 1), sent]


@pytest.mark.slow
def test_a_first_read_begins_at_the_oldest_item_that_was_not_dropped(own_server):
    server = own_server('[limits]\nqueue_messages = 2\nunread_ports = "drop"')
    with Client(server.url, token=server.token(), ca=server.ca) as client, client.start("tidy") as tidy:
        for text in "abcd":
            tidy.send("Text", text)
            assert tidy.receive("Result") == text.upper()
        assert tidy.receive("Stripped") == "c"


@pytest.mark.parametrize("spoil", [Path.unlink, lambda file: file.write_bytes(b"a")], ids=["removed", "shrunk"])
@pytest.mark.parametrize("route", ["/run/", "/Input/"])
def test_a_file_that_can_no_longer_be_read_is_named_rather_than_the_connection(proxied, tmp_path, route, spoil):
    (file := tmp_path / "picture.png").write_bytes(b"abc" * 100_000)

    def busy(request, forward):
        if route not in request.path:
            return forward()
        spoil(file)
        return 503, b""

    client, _ = proxied(busy, retry=5)
    with client.start("mirror") as mirror, pytest.raises(Invalid, match=r"picture\.png"):
        client.run("mirror", data=file) if route == "/run/" else mirror.send("data", file)
