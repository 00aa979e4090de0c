"""The server as containers run it: on volumes of another owner, on read-only folders, and as a child of process 1."""

import json
import os
import re
import resource
import shutil
import subprocess
import sys
import tarfile
import time
from contextlib import ExitStack
from socket import create_connection

import psutil
import pytest
from harness import Server, ok, stored, until
from manual import ROOT, needs

from aifu_server.home import Home
from aifu_server.security.certificates import ServerTls
from aifu_server.settings import TlsSettings

pytestmark = pytest.mark.slow

POWERLESS = ("setpriv", "--bounding-set=-all", "--inh-caps=-all")
"""Under this, permissions bind root too."""


@pytest.fixture
def server(tmp_path):
    needs(os.geteuid() == 0 and shutil.which("setpriv"), "root and setpriv")
    with Server(tmp_path / "home") as made:
        yield made


def test_data_may_be_a_volume_of_another_owner_and_its_files_are_not_for_others(server):
    data = server.home / "data"
    os.chown(data, 10001, os.getgid())
    data.chmod(0o2775)
    ok(server.start(prefix=POWERLESS).instance("shout").send("text", "a"))
    assert (data / "state.db").exists() and [file for file in data.iterdir() if file.stat().st_mode & 0o007] == []


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_a_read_only_home_is_backed_up_whole(server, tmp_path, end):
    server.start().controller()
    getattr(server, end)()
    (server.home / "data/state.db-shm").unlink(missing_ok=True)
    subprocess.run(["chmod", "-R", "a-w", server.home], check=True)
    subprocess.run([*POWERLESS, *server.command("backup", str(tmp_path / "backup.tar"))], check=True)
    (tmp_path / "data").mkdir()
    with tarfile.open(tmp_path / "backup.tar") as tar:
        (tmp_path / "data/state.db").write_bytes(tar.extractfile("data/state.db").read())
    assert stored(tmp_path, "SELECT count(*) FROM controllers") == [(1,)]


def test_a_valid_certificate_serves_on_in_a_read_only_folder_and_a_read_only_journal_is_unhealthy(server):
    server.start().stop()
    shutil.rmtree(server.home / "certs")
    ServerTls(Home(server.home), TlsSettings(), "127.0.0.1", lambda: time.time() - 350 * 86_400)
    (server.home / "certs").chmod(0o500)
    (server.home / "data/state.db").chmod(0o400)
    server.start(prefix=POWERLESS)
    assert "valid for 14 more days" in server.log
    assert "cannot write" in ok(server.http.get("/healthz"), 503).json()["state"]
    ok(server.run("shout", text="a"))


def test_the_images_init_collects_what_a_module_leaves_behind(server):
    entry = json.loads(re.search("^ENTRYPOINT (.*)", (ROOT / "Dockerfile").read_text(), re.MULTILINE)[1])
    needs(shutil.which(entry[0]), entry[0])
    module = (
        "import os\nfrom aifu_server import aim\n@aim\ndef detach(text: str) -> int: return os.system('sleep 99 &')"
    )
    server.write("store/detach.py", module)
    server.start(prefix=["unshare", "--pid", "--fork", "--kill-child", *entry])
    [first] = psutil.Process(server.process.pid).children()
    ok(server.run("detach", text="a"))
    [left] = until(lambda: [each for each in first.children() if each.name() == "sleep"])
    left.kill()
    until(lambda: len(first.children()) == 1)


def test_both_address_families_reach_a_server_on_every_address(server):
    probe = f"""
import socket, subprocess, sys
subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
with subprocess.Popen({server.command("serve", "--host", "::", "--port", "8443")}, stdout=subprocess.PIPE) as serving:
    serving.stdout.readline()
    print([socket.socket(family).connect_ex((host, 8443)) for family, host in [(10, "::1"), (2, "127.0.0.1")]])
    serving.terminate()
"""
    alone = ["unshare", "--net", sys.executable, "-c", probe]  # on a network that has only loopback
    assert subprocess.run(alone, capture_output=True, text=True, timeout=120).stdout == "[0, 0]\n"


def test_the_first_token_is_accepted_when_no_descriptor_is_left(server):
    server.start()
    ok(server.http.get("/healthz"))
    # Under a higher limit, a file that it has open for a moment would leave one free.
    psutil.Process(server.process.pid).rlimit(resource.RLIMIT_NOFILE, (3, 3))
    with ExitStack() as connections:
        for _ in range(30):
            connections.enter_context(create_connection(("127.0.0.1", server.port)))
        ok(server.run("shout", text="a"))
        assert "open files" in ok(server.http.get("/metrics"), 503).text
