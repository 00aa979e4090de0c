"""What holds for all three protocols as it does for `/run`, and how they are switched on."""

import base64
import json
import socket
import subprocess
from types import SimpleNamespace

import pytest
from gateways.webgate import APP, service
from harness import Site, ok, until
from protocols.talking import MODERN, rpc, user

from aifu_server.gateways import mount_gateways
from aifu_server.model.errors import Misconfigured
from aifu_server.settings import load_settings


def requests(workflow, port, text):
    """One request of each kind that runs a workflow."""
    tensor = {"name": port, "datatype": "BYTES", "shape": [1], "data": [text]}
    call = {"name": workflow, "arguments": {port: text}}
    return {
        "chat": ("/v1/chat/completions", {"json": {"model": workflow, "messages": user(text)}}),
        "responses": ("/v1/responses", {"json": {"model": workflow, "input": text, "stream": True}}),
        "mcp": ("/mcp", rpc("tools/call", MODERN, **call)),
        "progress": ("/mcp", rpc("tools/call", MODERN, **call, _meta={"progressToken": 1})),
        "infer": (f"/v2/models/{workflow}/infer", {"json": {"inputs": [tensor]}}),
        "generate": (f"/v2/models/{workflow}/generate_stream", {"json": {"text_input": text}}),
    }


NAMES = ("openai", "mcp", "inference")
KINDS = list(requests("", "", ""))


def send(server, kind, workflow, headers):
    path, options = requests(workflow, "text", "a")[kind]
    return server.http.post(path, json=options["json"], headers=options.get("headers", {}) | headers)


def message_of(response, kind):
    assert response.headers["Content-Type"] == "application/json"
    error = response.json()["error"]
    return error if kind in ("infer", "generate") else error["message"]


@pytest.mark.parametrize("kind", KINDS)
def test_credentials_scopes_and_agreements_hold_and_refuse_in_the_protocols_form(served, kind):
    stranger = ok(send(served, kind, "shout", {"Authorization": "Bearer wrong"}), 401)
    assert message_of(stranger, kind) and stranger.headers["WWW-Authenticate"].startswith("Bearer realm")
    assert "'data'" in message_of(ok(send(served, kind, "shout", served.bearer(scopes=["control"])), 403), kind)
    assert "another site" in message_of(ok(send(served, kind, "shout", {"Origin": "https://a.example"}), 403), kind)
    ok(send(served, kind, "shout", served.bearer("narrow")))
    hidden = send(served, kind, "spell", served.bearer("narrow"))
    assert "no workflow 'spell'" in message_of(ok(hidden, 400 if kind in ("mcp", "progress") else 404), kind)


@pytest.mark.parametrize("kind", KINDS)
def test_hanging_up_cancels_the_call(served, tmp_path, kind):
    mark = tmp_path / "mark"
    path, options = requests("linger", "path", str(mark))[kind]
    body = json.dumps(options["json"])
    headers = options.get("headers", {}) | served.bearer() | {"Host": "localhost", "Content-Length": len(body)}
    head = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    with served.tls().wrap_socket(
        socket.create_connection(("127.0.0.1", served.port)), server_hostname="localhost"
    ) as sock:
        sock.sendall(f"POST {path} HTTP/1.1\r\n{head}\r\n{body}".encode())
        until(mark.exists)
    until(lambda: mark.read_text() == "cancelled")


def test_a_file_on_disk_comes_back_whole(served, tmp_path):
    path, sound = str(tmp_path / "a.wav"), b"sound" * 1_000_000
    spoken = ok(served.http.post("/v1/audio/speech", json={"model": "record", "input": path}))
    assert spoken.content == sound and "wav" in spoken.headers["Content-Type"]
    called, inferred = (requests("record", "text", path)[kind] for kind in ("mcp", "infer"))
    [block] = ok(served.http.post(called[0], **called[1])).json()["result"]["content"]
    assert block["type"] == "audio" and base64.b64decode(block["data"]) == sound
    assert ok(served.http.post(inferred[0], **inferred[1])).json()["outputs"][0]["data"] == [sound.decode()]


def test_a_keys_rate_holds_and_its_requests_are_counted(served):
    command = served.command("key", "add", "narrow", "--name", "slow", "--rate", "1/min")
    key = {"Authorization": f"Bearer {subprocess.check_output(command, text=True).strip()}"}
    until(lambda: send(served, "chat", "shout", key).is_success)
    for kind in KINDS:
        busy = ok(send(served, kind, "shout", key), 429)
        assert message_of(busy, kind) and int(busy.headers["Retry-After"]) > 0
    assert f'{{account="narrow"}} {len(KINDS)}.0' in served.http.get("/metrics").text


def test_a_path_without_a_route_is_refused_in_its_protocols_form(served):
    assert ok(served.http.post("/v1/completions"), 404).json()["error"]["code"] is None
    assert "'config'" in ok(served.http.get("/v2/models/shout/config"), 404).json()["error"]
    for method in ("GET", "DELETE"):
        refused = ok(served.http.request(method, "/mcp"), 405)
        assert (refused.headers["Allow"], refused.json()["error"]["code"]) == ("POST", -32600)
    ok(served.http.get("/.well-known/oauth-protected-resource/mcp"), 404)


def test_other_gateways_keep_their_paths_and_oidc_is_announced(own_server):
    settings = APP + service("tts", "shout", "text", "Loud", 'route = "/v2/models/taken/infer"')
    settings += (
        '[gateways.vesta]\nprefix = "/v1"\nanonymous = true\n[gateways.vesta.services.responses]\nworkflow = "shout"\n'
        'inputs.text = "text"\noutputs.loud = "Loud"\n'
    )
    store = "import sys\nfrom aifu_server import aim\n@aim\ndef loaded() -> list[str]: return list(sys.modules)"
    with Site() as issuer:
        settings += f'[auth.oidc]\nissuer = "{issuer.url}"\naudience = "aifu"'
        server = own_server(settings, files={"store/loaded.py": store})
    loaded = ok(server.run("loaded")).json()["outputs"]["Output"]
    assert [name for name in loaded if name.startswith(tuple(f"aifu_server.gateways.{n}." for n in NAMES))] == []
    for path in ("/v2/models/taken/infer", "/v2/other"):
        assert server.http.post(path).json().keys() == {"message"}
    assert "vesta" in server.http.post("/v1/responses").json()
    ok(server.http.get("/v2/models/shout"))
    ok(server.http.get("/v1/models/shout"))
    unsigned = {"Authorization": ""}
    assert ok(server.http.get("/v2/health/ready", headers=unsigned)).json() == {"ready": True}
    document = f"{server.url}/.well-known/oauth-protected-resource/mcp"
    challenge = ok(server.http.post("/mcp", headers=unsigned), 401).headers.get_list("WWW-Authenticate")[0]
    assert challenge.endswith(f', resource_metadata="{document}", scope="data"')
    about = ok(server.http.get(document, headers=unsigned)).json()
    assert (about["resource"], about["authorization_servers"]) == (f"{server.url}/mcp", [issuer.url])


async def test_each_can_be_turned_off_alone(tmp_path):
    async def roots(table, **environment):
        (tmp_path / "aifu.toml").write_text(table)
        service.settings = load_settings(tmp_path / "aifu.toml", environment=environment)
        return {route.pattern.split("/")[1] for route in await mount_gateways(service)}

    service = SimpleNamespace()
    assert await roots("[gateways.mcp]") == {"v1", "mcp", "v2"}
    assert await roots("gateways.OpenAI.enabled = false") == {"mcp", "v2"}
    assert await roots("gateways.mcp.enabled = false", AIFU_GATEWAYS__INFERENCE__ENABLED="false") == {"v1"}
    for wrong in ("enable = false", "enabled = 'no'"):
        with pytest.raises(Misconfigured, match=r"gateways\.mcp.*`enabled`"):
            await roots(f"gateways.mcp.{wrong}")
