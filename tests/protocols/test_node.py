"""The clients for Node and MCP's conformance suite, on loopback."""

import json
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from manual import needs
from protocols.talking import MODERN, serving

pytestmark = pytest.mark.clients

NODE = os.environ.get("NODE", "node")
PACKAGES = [
    "@ai-sdk/openai@3.0.141",
    "@modelcontextprotocol/conformance@0.2.0-alpha.12",
    "@modelcontextprotocol/sdk@1.32.3",
    "ai@6.0.347",
    "openai@6.49.0",
]
CALLS = ["simple-text", "error", "image", "audio", "embedded-resource", "mixed-content", "with-progress"]
BOTH = ["tools-list", "server-sse-multiple-streams", "dns-rebinding-protection", *(f"tools-call-{n}" for n in CALLS)]
SCENARIOS = {
    "2025-11-25": [*BOTH, "server-initialize", "ping", "server-session-lifecycle"],
    MODERN: [*BOTH, "http-header-validation", "server-stateless", "caching"],
}
NOT_APPLICABLE = {
    "sep-2549-prompts-list-caching-hints",
    "sep-2549-resources-list-caching-hints",
    "sep-2549-resources-templates-list-caching-hints",
    "sep-2575-missing-capability-http-400",
    "sep-2575-server-rejects-undeclared-capability",
}
"""These checks need prompts, resources, or a tool that asks something of its client."""


def node(folder, *words, **variables):
    environment = {"PATH": os.environ["PATH"], **variables}
    return subprocess.run([NODE, *words], cwd=folder, env=environment, capture_output=True, text=True, timeout=120)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    needs(shutil.which("npm") and shutil.which(NODE), "Node and npm")
    folder = tmp_path_factory.mktemp("node")
    quietly = ["--silent", "--ignore-scripts", "--no-audit", "--no-fund", "--no-update-notifier", "--no-package-lock"]
    subprocess.run(["npm", "install", "--prefix", folder, *quietly, *PACKAGES], check=True, timeout=300)
    return folder


def test_openai_the_ai_sdk_and_mcp(served, installed):
    script = shutil.copy(Path(__file__).with_name("node-clients.mjs"), installed)
    done = node(installed, script, served.url, served.token(), NODE_EXTRA_CA_CERTS=str(served.ca))
    assert done.stdout.splitlines()[-1:] == ["done"], done.stderr[-3000:]


def test_the_conformance_suite(installed, tmp_path):
    needs(int(node(installed, "-p", "parseInt(process.versions.node)").stdout) >= 22, "Node 22, on PATH or as NODE")

    def run(version, scenario):
        results = tmp_path / version / scenario
        options = ["--url", f"{server.url}/mcp", "--spec-version", version, "--scenario", scenario, "-o", results]
        done = node(installed, "node_modules/@modelcontextprotocol/conformance/dist/index.js", "server", *options)
        checks = [check for file in results.glob("*/checks.json") for check in json.loads(file.read_text())]
        assert any(check["status"] == "SUCCESS" for check in checks), (version, scenario, done.stdout, done.stderr)
        return {check["id"]: check.get("errorMessage") for check in checks if check["status"] in ("FAILURE", "WARNING")}

    # It sends no credentials.
    with serving(tmp_path / "home", 'auth.anonymous = "first"') as server, ThreadPoolExecutor(3) as pool:
        server.start("--no-tls")
        runs = [pool.submit(run, version, each) for version, scenarios in SCENARIOS.items() for each in scenarios]
        failed = {name: why for each in runs for name, why in each.result().items()}
    assert failed.keys() == NOT_APPLICABLE, failed
