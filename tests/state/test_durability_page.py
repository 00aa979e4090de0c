"""Runs the examples of docs/durability.md."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from harness import ok
from manual import blocks, needs

LOSSLESS, BACKUP, RESTORE = blocks("docs/durability.md", "sh")


def shell(script, folder, **variables):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "NO_PROXY": "localhost", **{k: str(v) for k, v in variables.items()}}
    return subprocess.run(["bash", "-ec", script], cwd=folder, env=environment, capture_output=True, check=True).stdout


def test_the_lossless_client_can_repeat_itself(server, tmp_path):
    needs(shutil.which("curl"), "curl")
    instance = server.instance("strip")
    for _ in range(2):
        said = shell(LOSSLESS, tmp_path, I=server.url + instance.path, TOKEN=server.token(), CURL_CA_BUNDLE=server.ca)
        assert said == b'{}"hello"'
    ok(instance.read("Output", after=1, wait=0.1), 204)


def test_a_backup_unpacks_into_an_empty_home(server, tmp_path):
    shell(BACKUP, tmp_path, AIFU_HOME=server.home)
    shell(RESTORE, tmp_path, AIFU_HOME=tmp_path)
    for name in ("data/token.key", "certs/ca.pem"):
        assert (tmp_path / name).read_bytes() == (server.home / name).read_bytes()
    assert (tmp_path / "data").stat().st_mode & 0o777 == 0o700
