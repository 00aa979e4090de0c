import json
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
from harness import SAMPLES, Server, Site, ok, until

from aifu_server import gateways
from aifu_server.db.checksums import checksum
from aifu_server.db.jobs import _CHECKED
from aifu_server.home import Home
from aifu_server.model.codec import from_file, from_text, to_file, to_json
from aifu_server.model.datatypes import parse_type
from aifu_server.model.errors import Malformed, Misconfigured
from aifu_server.model.graph import Port
from aifu_server.service.service import open_service
from aifu_server.settings import load_settings

HERE = Path(__file__).parent
# The store is loaded before gateways are looked for.
PLUG = {"store/plug.py": f"from aifu_server import gateways\ngateways.__path__.append({str(HERE)!r})"}
SETTINGS = "[limits]\nidle_seconds = 1\n[gateways.relay]\n"


@pytest.fixture(scope="module")
def relay(tmp_path_factory, job_home):
    with Server(tmp_path_factory.mktemp("home"), **job_home(SETTINGS, PLUG)) as server:
        yield server.start()


def submit(server, workflow, inputs, user="u", **more):
    asked = {"workflow": workflow, "inputs": inputs, "user": user, "terms": {}, "meta": {}} | more
    return ok(server.http.post("/relay/jobs", json=asked)).json()


def seen(server, job, **wanted):
    """The job, once it has those fields; or else once it has ended."""

    def look():
        shown = ok(server.http.get(f"/relay/jobs/{job['id']}")).json()
        return (shown.items() >= wanted.items() if wanted else shown["ended"]) and shown

    return until(look)


def entries(server, prefix):
    return server.http.get(f"/relay/{prefix}").json()["items"]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("[gateways.rellay]", ["gateways.rellay", "'relay'"]),
        ("[gateways._access]", ["no such gateway"]),
        ("[gateways.relay]\nprefx = '/a'", ["gateways.relay.prefx", "'prefix'"]),
        ("[gateways.relay]\nprefix = 'a'", ["gateways.relay.prefix", "path"]),
        ("[gateways.relay]\nhome_page = 'ftp://a'", ["gateways.relay.home_page", "URL"]),
        ("[gateways.relay]\nworkflow = 'shuot'", ["gateways.relay.workflow", "'shout'"]),
        ("[gateways.relay]\ninputs = ['txt']", ["gateways.relay.inputs", "'text'"]),
        ("[gateways.relay]\ninputs = ['suffix']", ["gateways.relay.inputs", "required input 'text'"]),
        ("[gateways.relay]\ninputs = ['text', 'Text']", ["gateways.relay.inputs", "already fed"]),
        ("[server]\nproxies = ['127.0.0.1']\n[gateways.relay]", ["gateways.relay", "let in anyone"]),
    ],
)
async def test_a_wrong_setting_stops_the_start_and_names_the_key(tmp_path, monkeypatch, table, words):
    monkeypatch.setattr(gateways, "__path__", [*gateways.__path__, str(HERE)])
    (tmp_path / "store").symlink_to(SAMPLES / "store")
    (tmp_path / "aifu.toml").write_text(table)
    async with open_service(Home(tmp_path), load_settings(tmp_path / "aifu.toml")) as service:
        with pytest.raises(Misconfigured) as refused:
            await gateways.mount_gateways(service)
    assert all(word in refused.value.detail for word in words), refused.value.detail


def test_a_gateway_answers_whatever_is_under_its_prefix_and_nothing_else(relay):
    for path, rest in (("/relay", ""), ("/relay/", ""), ("/relay/a/b%20c", "a/b c"), ("/relay/jobs/a/b", "jobs/a/b")):
        assert ok(relay.http.put(path), 418).json()["rest"] == rest
    ok(relay.http.put("/relay/jobs"), 405)
    ok(relay.http.get("/relays"), 404)


@pytest.mark.parametrize("header", ["X-Forwarded-For", "Host", "Origin"])
def test_a_request_that_comes_from_afar_is_not_local(relay, header):
    assert relay.http.get("/relay", headers={"Origin": relay.url}).json()["local"]
    assert not relay.http.get("/relay", headers={header: "example.org"}).json()["local"]


def test_a_poller_sees_each_phase_and_the_end_is_counted_and_called_back(relay):
    gates = {"/file": threading.Event(), "/shelf": threading.Event()}

    def answer(request):
        assert request.path not in gates or gates[request.path].wait(60)
        return 200, "\ufeffgröße\r\n".encode()

    with Site(answer) as site:
        link = {"url": f"{site.url}/file", "field": "doc", "limit": 100}
        more = {"meta": {"shelf": f"{site.url}/shelf"}, "terms": {"webhook": f"{site.url}/done"}}
        job = submit(relay, "shout", {"text": link}, user="poller", **more)
        for phase, gate in zip(("fetching", "storing"), gates.values(), strict=True):
            seen(relay, job, state="running", phase=phase)
            gate.set()
        _, stored, called = until(lambda: len(site.requests) == 3 and site.requests)
    assert json.loads(stored.body) == seen(relay, job)["outputs"] == {"Loud": "GRÖSSE\r\n"}
    assert (called.body, called.headers["x-owner"]) == (b'"succeeded"', "relay:poller")
    assert entries(relay, "relay:poller") == {"relay:poller queued": 1, "relay:poller succeeded": 1}


@pytest.mark.parametrize(
    ("reply", "link", "kind", "fetches"),
    [
        ((404, b""), {}, "FetchFailed", 2),
        ((200, b"a" * 11), {}, "TooLarge", 2),
        ((200, b"\xff"), {}, "Malformed", 1),
        ((200, b"a"), {"media_types": ["text/plain"]}, "UnsupportedMedia", 1),
    ],
)
def test_a_bad_link_fails_the_job_and_names_the_field(relay, reply, link, kind, fetches):
    with Site(lambda _: reply) as site:
        link = {"url": site.url, "field": "doc", "limit": 10} | link
        job = seen(relay, submit(relay, "shout", {"text": link}, terms={"retries": 1}))
    assert (job["phase"], job["error"]["kind"], job["error"]["field"]) == ("fetching", kind, "doc")
    assert len(site.requests) == fetches


def test_a_failure_to_store_never_reruns_the_workflow(relay, tmp_path):
    with Site(lambda _: (500, b"")) as site:
        job = submit(relay, "flaky", {"path": f"{tmp_path}/runs"}, meta={"shelf": site.url}, terms={"retries": 3})
        assert seen(relay, job).items() >= {"state": "failed", "phase": "storing", "outputs": None}.items()
    assert (tmp_path / "runs").read_text() == "."


def test_a_gateway_learns_the_classes_and_codes_of_an_exception(relay, tmp_path):
    error = seen(relay, submit(relay, "flaky", {"path": f"{tmp_path}/runs", "failures": 1}))["error"]
    assert "builtins.LookupError" in error["_classes"] and error["_numbers"] == {"vesta_code": 630}


def test_expiry_cleans_up_once_then_leaves_a_tombstone_and_the_statistics(relay):
    with Site() as site:
        lasting, brief = (
            submit(relay, "shout", {"text": "a"}, "brief", meta={"shelf": site.url}, terms=terms)
            for terms in ({"keep_seconds": 0, "tombstone_seconds": seconds} for seconds in (3600, 0.3))
        )
        until(lambda: relay.http.get(f"/relay/jobs/{brief['id']}").status_code == 404)
        assert seen(relay, lasting, expired=True)["outputs"] is None
    assert [json.loads(each.body) for each in site.requests].count({"drop": "k"}) == 2
    assert entries(relay, "relay:brief")["relay:brief succeeded"] == 2


def test_a_deadline_cancels_a_job_whether_it_runs_or_waits(relay, tmp_path):
    inputs = {"path": f"{tmp_path}/gate"}
    running = [submit(relay, "narrow", inputs) for _ in range(2)]
    waiting = submit(relay, "narrow", inputs, terms={"deadline": time.time() + 0.1})
    assert seen(relay, waiting).items() >= {"state": "cancelled", "phase": "waiting"}.items()
    (tmp_path / "gate").touch()
    assert [seen(relay, job)["state"] for job in running] == ["succeeded"] * 2
    endless = submit(relay, "doze", {"seconds": 3600.0}, terms={"deadline": time.time() + 0.1})
    assert seen(relay, endless)["state"] == "cancelled"


def test_of_racing_updates_one_wins_and_an_entry_expires(relay):
    with ThreadPoolExecutor(8) as threads:
        statuses = sorted(threads.map(lambda _: relay.http.post("/relay/nonce/1").status_code, range(8)))
    assert statuses == [200] + [409] * 7
    ok(relay.http.post(f"/relay/nonce/2?expires={time.time() + 0.1}"))
    until(lambda: relay.http.post("/relay/nonce/1").status_code == 200)


@pytest.mark.slow
def test_a_gateways_jobs_wait_for_it_and_go_on_from_where_a_kill_found_them(own_desk, rows, tmp_path):
    server, gate = own_desk(SETTINGS, PLUG).server, threading.Event()
    with Site(lambda _: (200 if gate.wait(60) else 500, b"")) as site:
        storing = submit(server, "flaky", {"path": f"{tmp_path}/runs"}, meta={"shelf": site.url})
        attended = submit(server, "doze", {"seconds": 3600.0})
        seen(server, storing, meta={"shelf": site.url, "key": "k"})
        server.kill()
        gate.set()
        with closing(sqlite3.connect(server.home / "data/state.db")) as database, database:  # as Webgate once did
            database.execute("UPDATE jobs SET terms = json_set(terms, '$.attended', 1) WHERE workflow = 'doze'")
            database.create_function("checksum", -1, checksum)
            database.execute(f"UPDATE jobs SET checksum = checksum(NULL, {', '.join(_CHECKED)})")
        settings = (server.home / "aifu.toml").read_text()
        server.write("aifu.toml", settings.replace("[gateways.relay]", ""))
        server.start().controller()
        until(lambda: not rows(server, "controllers"))  # so housekeeping has looked for removed accounts
        server.write("aifu.toml", settings)
        server.crash_and_restart()
        assert seen(server, storing).items() >= {"state": "succeeded", "outputs": {"Output": 1}}.items()
    assert seen(server, attended)["state"] == "cancelled"
    assert entries(server, "relay:u") == {"relay:u queued": 2, "relay:u succeeded": 1, "relay:u cancelled": 1}


@pytest.mark.parametrize(
    ("kind", "text", "value", "file", "joined"),
    [
        ("string", "12", "12", b"12", b"1212"),
        ("uint8[]", "AP8=", b"\0\xff", b"\0\xff", b"\0\xff\0\xff"),
        ("int64", "12", 12, b"12", b"[12,12]"),
        ("json", '{"a":1}', {"a": 1}, b'{"a":1}', b'[{"a":1},{"a":1}]'),
    ],
)
def test_each_kind_of_port_has_its_form_as_a_field_and_as_a_file(kind, text, value, file, joined):
    port, stream = (Port("p", parse_type(kind), stream=streams) for streams in (False, True))
    assert from_text(port, text) == from_file(port, file) == value
    assert (to_file(port, value), to_file(stream, [value, value])) == (file, joined)
    assert (to_json(port, None), to_json(stream, [value])) == (None, [to_json(port, value)])
    if kind != "string":
        with pytest.raises(Malformed):
            from_text(port, "!")
