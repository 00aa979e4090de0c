import asyncio
import json
import socket
import ssl
from contextlib import aclosing
from xml.etree import ElementTree

import pytest
from aiohttp import web
from conformance.minimal import TOKEN, Minimal
from harness import PASSWORD, Site, ok
from yarl import URL

from aifu_server.cli import main
from aifu_server.conformance.checks import CLAUSES, Checker, Subject
from aifu_server.conformance.probe import Credentials, Probe
from aifu_server.home import Home
from aifu_server.security.certificates import ServerTls
from aifu_server.settings import TlsSettings

SUBJECT = Subject("shout", lambda ports: {"Text": b"hello"}, upload="https://example.org/shout.json")


async def check(home, handler, flaw=None):
    tls = ServerTls(home, TlsSettings(), "127.0.0.1").context
    if flaw == "tls":
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(home.certs / "server.pem", home.certs / "server.key")
        tls.maximum_version = ssl.TLSVersion.TLSv1_2
    http = web.Server(handler, handler_cancellation=True, access_log=None)
    listener = await asyncio.get_running_loop().create_server(
        http, "127.0.0.1", 0, ssl=tls, reuse_address=False, start_serving=flaw != "connection"
    )
    url = URL(f"https://127.0.0.1:{listener.sockets[0].getsockname()[1]}")
    trust = ssl.create_default_context(cafile=home.certs / "ca.pem")
    try:
        async with aclosing(Probe(url, Credentials(TOKEN), trust, 10)) as probe:
            return await Checker(probe, SUBJECT).run()
    finally:
        listener.close()
        await http.shutdown(0.1)


def named(results, verdict):
    return [each.clause for each in results if each.result == verdict]


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return Home(tmp_path_factory.mktemp("minimal"))


@pytest.mark.slow
def test_a_server_that_breaks_one_clause_fails_just_that_one(home):
    async def all_at_once():
        return await asyncio.gather(*(check(home, Minimal(flaw), flaw) for flaw in CLAUSES))

    failed = {flaw: named(results, "fail") for flaw, results in zip(CLAUSES, asyncio.run(all_at_once()), strict=True)}
    assert failed == {flaw: [flaw] for flaw in CLAUSES}


def test_a_server_that_knows_only_the_standard_passes_and_is_left_empty(home):
    minimal = Minimal()
    results = asyncio.run(check(home, minimal))
    assert (named(results, "fail"), named(results, "skip")) == ([], ["prefix-form", "prefix"])
    assert not minimal.controllers and not minimal.instances


@pytest.mark.parametrize("answered", [0, 3])
def test_a_server_that_hangs_is_given_up(home, answered, monkeypatch):
    minimal, requests, send = Minimal(), [], Probe.send

    def send_impatiently(probe, *arguments, **options):
        probe.seconds = 0.25 if len(requests) >= answered else 30
        return send(probe, *arguments, **options)

    async def hang(request):
        requests.append(request)
        return await (minimal(request) if len(requests) <= answered else asyncio.Event().wait())

    monkeypatch.setattr(Probe, "send", send_impatiently)
    results = asyncio.run(check(home, hang))
    assert [each.detail.count("No whole answer") for each in results if each.result == "fail"] == [1] * 3
    assert len(requests) <= answered + 4


def conform(capsys, url, *flags):
    status = main(["conform", url, "--workflow", "Shout", "--input", "text=hello", *map(str, flags)])
    return status, capsys.readouterr().out


def test_rubbish_is_reported_as_text_with_its_request(capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("AIFU_TOKEN", "never-shown")
    with Site(lambda request: (201, b"\x1b[2J\x00\xff<b>")) as site:
        status, shown = conform(capsys, site.url, "--junit", tmp_path / "report.xml")
    assert status == 1 and "\x1b" not in shown and "never-shown" not in shown
    failure = ElementTree.parse(tmp_path / "report.xml").find("testcase[@name='create']/failure").text
    assert f"request: POST {site.url}/MPAI/AIFU/Controller" in failure and r"\x1b[2J" in failure


def test_a_server_that_cannot_be_reached_fails_one_check(capsys, monkeypatch):
    monkeypatch.setenv("AIFU_TOKEN", "any")
    with socket.socket() as unlistening:
        unlistening.bind(("127.0.0.1", 0))
        status, shown = conform(capsys, f"https://127.0.0.1:{unlistening.getsockname()[1]}", "--json")
    first, *others = json.loads(shown)["checks"]
    assert (status, first["result"], {each["result"] for each in others}) == (1, "fail", {"skip"})


def test_a_mistyped_port_is_the_users_fault_and_leaves_nothing(server, capsys, monkeypatch):
    def controllers():
        return {each["id"] for each in ok(server.http.get("/aifu/v1/controllers")).json()["controllers"]}

    monkeypatch.setenv("AIFU_TOKEN", server.token())
    before = controllers()
    assert main(["conform", server.url, "--ca", str(server.ca), "--workflow", "shout", "--input", "txet=a"]) == 1
    assert "Did you mean 'text'" in capsys.readouterr().err
    assert controllers() == before


@pytest.mark.slow
def test_a_workflow_may_be_named_in_another_case(server, capsys, monkeypatch):
    monkeypatch.setenv("AIFU_TOKEN", server.token())
    status, shown = conform(capsys, server.url, "--ca", server.ca)
    assert status == 0, shown


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["basic", "digest", "bearer", "module"])
def test_aifu_conforms(own_server, scheme, capsys, monkeypatch):
    description = json.dumps({"channels": ["text -> shout.text", "shout.Loud -> Loud"]}).encode()
    strict = f'auth.schemes = ["{scheme}"]\nserver = {{ standard_only = true, strict_prefix = true }}'
    with Site(lambda request: (200, description)) as site:
        server = own_server(f'outbound.allow = ["{site.address}"]\n' + ("" if scheme == "module" else strict))
        monkeypatch.setenv("AIFU_TOKEN", server.token() if scheme == "bearer" else "")
        monkeypatch.setenv("AIFU_USER", "first")
        monkeypatch.setenv("AIFU_PASSWORD", PASSWORD)
        dialect = "module" if scheme == "module" else "standard"
        status, shown = conform(capsys, server.url, "--ca", server.ca, "--upload", site.url, "--dialect", dialect)
    assert status == 0 and shown.endswith(f" 0 failed, {int(scheme == 'module')} skipped\n"), shown
    for path in ("/aifu/v1/workflows", "/openapi.json", "/console", "/metrics") if scheme != "module" else ():
        ok(server.http.get(path), 404)
    ok(server.http.get("/healthz"))


async def test_a_server_that_speaks_no_http_fails_at_once():
    def babble(reader, writer):
        writer.write(b"\x00\x1b220 ready\r\n\r\n")
        writer.close()

    async with await asyncio.start_server(babble, "127.0.0.1", 0) as listener:
        url = URL(f"http://127.0.0.1:{listener.sockets[0].getsockname()[1]}")
        async with aclosing(Probe(url, Credentials(TOKEN), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), 10)) as probe:
            results = {each.clause: each for each in await Checker(probe, SUBJECT).run()}
    assert named(results.values(), "pass") == ["connection"] and "No HTTP answer" in results["create"].detail
