"""Runs deploy/nginx.conf in a real nginx, with the settings that docs/production.md gives for it."""

import shutil
import socket
import subprocess
from contextlib import contextmanager, suppress

import httpx
from harness import Server, until
from manual import ROOT, blocks, needs

from aifu_server.home import Home
from aifu_server.security.certificates import ServerTls
from aifu_server.settings import TlsSettings


@contextmanager
def behind_nginx(tmp_path_factory, path="", changes=()):
    """Yields a server whose client points at nginx. `changes` are replacements in nginx's file."""
    needs(shutil.which("nginx"), "nginx")
    folder = tmp_path_factory.mktemp("nginx")
    certs = ServerTls(Home(folder), TlsSettings(), "127.0.0.1").ca_file.parent
    [settings] = [block for block in blocks("docs/production.md", "toml") if "proxies" in block]
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    url = f"https://localhost:{port}{path}"
    settings = settings.replace("[server]", f'[server]\npublic_url = "{url}"') if path else settings
    server = Server(tmp_path_factory.mktemp("home"), settings).start()
    site = (ROOT / "deploy/nginx.conf").read_text()
    for documented, here in {
        "127.0.0.1:8080": f"127.0.0.1:{server.port}",
        "location / {": f"location {path}/ {{",
        **dict(changes),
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
    server.ca, server.url = certs / "ca.pem", url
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
