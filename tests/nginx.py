"""Runs deploy/nginx.conf in a real nginx, with the settings that docs/production.md gives for it."""

import shutil
import socket
import subprocess
from contextlib import contextmanager, suppress

import httpx
from harness import Server, until
from manual import ROOT, blocks, needs
from postgres import free_port

from aifu_server.home import Home
from aifu_server.security.certificates import ServerTls
from aifu_server.settings import TlsSettings


@contextmanager
def run_nginx(folder, site, port=None):
    """Runs a file like deploy/nginx.conf on loopback. Yields its URL, and the authority of its certificate."""
    needs(shutil.which("nginx"), "nginx")
    certs, port = ServerTls(Home(folder), TlsSettings(), "127.0.0.1").ca_file.parent, port or free_port()
    for documented, here in {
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

    def listens():
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True

    with subprocess.Popen(["nginx", "-e", folder / "errors.log", "-c", folder / "nginx.conf"]) as nginx:
        try:
            until(listens)
            yield f"https://localhost:{port}", certs / "ca.pem"
        finally:
            nginx.terminate()


@contextmanager
def behind_nginx(tmp_path_factory, path="", changes=()):
    """Yields a server whose client points at nginx. `changes` are replacements in nginx's file."""
    [settings] = [block for block in blocks("docs/production.md", "toml") if "proxies" in block]
    url = f"https://localhost:{(port := free_port())}{path}"
    settings = settings.replace("[server]", f'[server]\npublic_url = "{url}"') if path else settings
    with Server(tmp_path_factory.mktemp("home"), settings) as server:
        site = (ROOT / "deploy/nginx.conf").read_text()
        own = {"127.0.0.1:8080": f"127.0.0.1:{server.start().port}", "location / {": f"location {path}/ {{"}
        for documented, here in (own | dict(changes)).items():
            assert documented in site
            site = site.replace(documented, here)
        with run_nginx(tmp_path_factory.mktemp("nginx"), site, port) as (_, server.ca):
            server.url = url
            server.http = httpx.Client(base_url=url, verify=server.tls(), headers=server.bearer(), timeout=200)
            yield server
