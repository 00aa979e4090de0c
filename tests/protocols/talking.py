"""What the tests of the three protocols share."""

import json
import re
from pathlib import Path

from harness import Server, ok

HOME = Path(__file__).with_name("home")
MODERN = "2026-07-28"
WEATHER = {"name": "weather", "parameters": {"type": "object", "properties": {"city": {"type": "string"}}}}


def serving(folder, settings="", **options):
    server = Server(folder, settings, samples=HOME, **options)
    server.add_account("narrow", workflows=["sh*"])
    return server


def user(content):
    return [{"role": "user", "content": content}]


def events(response):
    """The data of each event."""
    assert ok(response).headers["Content-Type"] == "text/event-stream"
    return [line if line == "[DONE]" else json.loads(line) for line in re.findall(r"(?m)^data: (.*)", response.text)]


def rpc(method, version=None, id=1, **params):
    """The arguments of an MCP request: of the handshake era, unless it has a version."""
    headers = {}
    if version:
        meta = {"protocolVersion": version, "clientCapabilities": {}}
        params["_meta"] = params.get("_meta", {}) | {f"io.modelcontextprotocol/{key}": meta[key] for key in meta}
        headers = {"MCP-Protocol-Version": version, "Mcp-Method": method, "Mcp-Name": params.get("name", "")}
    return {"json": {"jsonrpc": "2.0", "id": id, "method": method, "params": params}, "headers": headers}
