"""deploy/nginx.conf in a real nginx, with the settings that docs/production.md gives for it."""

import os
import shutil
import socket
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import aiohttp
import httpx
import pytest
from harness import PASSWORD, Server, ok, until
from manual import ROOT, blocks, needs

from aifu_server.home import Home
from aifu_server.security.certificates import ServerTls
from aifu_server.settings import TlsSettings

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def proxied(tmp_path_factory):
    """The server, with its client pointed at nginx."""
    needs(shutil.which("nginx"), "nginx")
    folder = tmp_path_factory.mktemp("nginx")
    certs = ServerTls(Home(folder), TlsSettings(), "127.0.0.1").ca_file.parent
    [settings] = [block for block in blocks("docs/production.md", "toml") if "proxies" in block]
    server = Server(tmp_path_factory.mktemp("home"), settings).start()
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    site = (ROOT / "deploy/nginx.conf").read_text()
    for documented, here in {
        "127.0.0.1:8080": f"127.0.0.1:{server.port}",
        "/var/log/nginx": str(folder),
        "listen 443": f"listen 127.0.0.1:{port}",
        "/etc/ssl/aifu/fullchain.pem": f"{certs}/server.pem",
        "/etc/ssl/aifu/privkey.pem": f"{certs}/server.key",
    }.items():
        assert documented in site
        site = site.replace(documented, here)
    scratch = "".join(f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    whole = (
        f"daemon off; master_process off; pid {folder}/pid; events {{}} http {{ access_log off; {scratch}\n{site} }}"
    )
    (folder / "nginx.conf").write_text(whole)
    nginx = subprocess.Popen(["nginx", "-e", "stderr", "-c", folder / "nginx.conf"])
    server.ca, server.url = certs / "ca.pem", f"https://localhost:{port}"
    server.http = httpx.Client(base_url=server.url, verify=server.tls(), headers=server.bearer(), timeout=200)

    def answers():
        with suppress(httpx.TransportError):
            return server.http.get("/healthz").is_success

    try:
        until(answers)
        yield server
    finally:
        nginx.terminate()
        nginx.wait()
        server.kill()


def test_digest_and_discovery_see_the_outer_address(proxied):
    path = f"{proxied.controller()}/Workflow?an%20odd=query"
    found = ok(proxied.http.post(path, json={"name": "tidy"}, auth=httpx.DigestAuth("first", PASSWORD))).json()
    assert found["url"] == f"{proxied.url}/aifu/v1/workflows/tidy"


def test_only_tls_1_3_gets_in(proxied):
    old = proxied.tls()
    old.maximum_version = ssl.TLSVersion.TLSv1_2
    with pytest.raises(httpx.ConnectError):
        httpx.get(f"{proxied.url}/healthz", verify=old)


def test_a_large_body_passes(proxied):
    data = os.urandom(8 << 20)
    assert ok(proxied.http.post("/aifu/v1/run/mirror", content=data)).content == data[::-1]


def test_a_read_outlasts_the_minute_after_which_nginx_would_give_up(proxied):
    instance = proxied.instance("doze")
    ok(instance.send("seconds", 61))
    assert ok(instance.get("/Output/Output", headers={"Accept": "application/json"})).json() == 61


def test_a_hang_up_reaches_the_server(proxied, tmp_path):
    with pytest.raises(httpx.ReadTimeout):
        proxied.http.post("/aifu/v1/run/await_file", content=str(tmp_path / "a"), timeout=httpx.Timeout(30, read=1))
    until((tmp_path / "a.cancelled").exists)


def test_events_arrive_as_they_are_made(proxied):
    instance = proxied.instance("strip")
    with proxied.http.stream(
        "GET", f"{instance.path}/Output/Output", headers={"Accept": "text/event-stream"}
    ) as events:
        data = (line for line in events.iter_lines() if line.startswith("data:"))
        with ThreadPoolExecutor() as pool:
            for word in ("one", "two"):
                pool.submit(instance.send, "text", word)
                assert next(data) == f'data: "{word}"'


async def test_a_websocket_passes(proxied):
    url = f"{proxied.url}{proxied.instance('shout').path}/Stream"
    headers = proxied.bearer() | {"Origin": proxied.url}
    async with aiohttp.ClientSession() as session, session.ws_connect(url, ssl=proxied.tls(), headers=headers) as line:
        await line.send_json({"inputs": {"text": "a"}})
        assert (await line.receive_json(timeout=30))["value"] == "A"
