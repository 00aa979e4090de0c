"""Runs the examples of docs/security.md."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import httpx
import pytest
from harness import PASSWORD, Server, Site, ok
from manual import ROOT, blocks, needs

PAGE = "docs/security.md"
SCHEMES, _, PROXY, CORS, OUTBOUND = blocks(PAGE, "toml")


def shell(server, script, typed="", **variables):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "NO_PROXY": "localhost", "AIFU_HOME": str(server.home)} | variables
    done = subprocess.run(["bash", "-ec", script], env=environment, input=typed, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_account_commands_do_what_the_page_says(tmp_path):
    needs(shutil.which("openssl"), "openssl")
    home, stamps = Server(tmp_path, samples=None), []
    for command in blocks(PAGE, "sh")[0].splitlines():
        if "|" not in command:  # no terminal is here to be asked
            command = re.sub(r"(add|passwd) ada", r"\g<0> --password-stdin", command)
        said = shell(home, command, PASSWORD)
        stamps.append(home.accounts.get("ada").caller.stamp)
        if "list" in command:
            assert re.search(r"robot +data +polish, ?mmc-\*", said)
    assert stamps[0] == stamps[2] != stamps[3]
    assert "robot" not in shell(home, "aifu user list")
    assert re.search(r"website +ada +data +60/min.*Revoked", shell(home, blocks(PAGE, "sh")[1]), re.DOTALL)


def test_each_way_to_sign_in_works_with_curl(server):
    needs(shutil.which("curl"), "curl")
    ways = re.findall(r"^\| (?:Basic|Digest|Bearer) \| `(.*?)`", (ROOT / PAGE).read_text(), re.MULTILINE)
    assert len(ways) == 3
    for way in ways:
        flags = way.replace("ada", f"'first:{PASSWORD}'")
        command = f"curl -sSf --cacert {server.ca} {flags} -d a {server.url}/aifu/v1/run/shout"
        assert shell(server, command, TOKEN=server.token()) == "A"


def test_the_settings_have_the_effect_that_the_page_says(own_server):
    with Site(lambda _: (200, b'channels = ["A -> strip.text", "strip.Output -> B"]')) as site:
        proxy = PROXY.replace('"0.0.0.0"', '"127.0.0.1"')
        outbound = OUTBOUND.replace("127.0.0.1:9000", site.address)
        server = own_server(SCHEMES + proxy + CORS.removeprefix("[server]\n") + outbound)
        controller = server.controller()
        ok(server.http.post(f"{controller}/Upload", json={"name": "fetched", "url": site.url}))

    refused = ok(server.http.get("/aifu/v1/workflows", auth=httpx.BasicAuth("first", PASSWORD)), 401)
    offered = [
        re.search(r"SHA-256|MD5|^Basic|^Bearer", each)[0] for each in refused.headers.get_list("WWW-Authenticate")
    ]
    assert offered == ["SHA-256", "MD5", "Bearer"]

    found = ok(server.http.post(f"{controller}/Workflow", json={"name": "fetched"})).json()
    assert found["url"].startswith(tomllib.loads(PROXY)["server"]["public_url"] + "/")

    [origin] = tomllib.loads(CORS)["server"]["cors"]
    listed = ok(server.http.get("/aifu/v1/workflows", headers={"Origin": origin}))
    assert listed.headers["Access-Control-Allow-Origin"] == origin
    ok(server.http.get("/aifu/v1/workflows", headers={"Origin": "https://other.example.org"}), 403)
