"""MCP, request by request. test_clients.py has the real clients and the conformance suite."""

import base64
import json
import time
from concurrent.futures import ThreadPoolExecutor

import jsonschema
import pytest
from harness import ok, until
from protocols.talking import MODERN, events, rpc

from aifu_server.gateways.mcp.schemas import object_schema
from aifu_server.model.datatypes import parse_type
from aifu_server.model.graph import Port

META = "io.modelcontextprotocol/"


def result(served, method, version=None, **params):
    return ok(served.http.post("/mcp", **rpc(method, version, **params))).json()["result"]


def call(served, name, **arguments):
    return result(served, "tools/call", name=name, arguments=arguments)


def test_each_era_opens_in_its_own_way(served):
    for asked, agreed in (("2025-03-26", "2025-03-26"), ("1999-01-01", "2025-11-25"), ([], "2025-11-25")):
        assert result(served, "initialize", protocolVersion=asked)["protocolVersion"] == agreed
    assert result(served, "ping") == {}
    found = result(served, "server/discover", MODERN)
    assert (found["supportedVersions"], found["resultType"], found["ttlMs"]) == ([MODERN], "complete", 0)
    assert found["_meta"][f"{META}serverInfo"]["name"] == "aifu"
    notified = served.http.post("/mcp", json={"jsonrpc": "2.0", "method": "notifications/initialized"})
    assert ok(notified, 202).content == b""


def changed(request, headers=(), drop=None):
    request["headers"] = {name: value for name, value in (request["headers"] | dict(headers)).items() if value}
    request["json"]["params"].get("_meta", {}).pop(drop, None)
    return request


@pytest.mark.parametrize(
    ("request_", "status", "code"),
    [
        ({"content": b"{"}, 400, -32700),
        ({"json": [rpc("ping")["json"]]}, 400, -32600),
        ({"json": {"id": 1, "method": "ping"}}, 400, -32600),
        (rpc("ping", id=None), 400, -32600),
        (rpc("ping", id=2**70), 400, -32600),
        (changed(rpc("tools/list", MODERN), drop=f"{META}clientCapabilities"), 400, -32602),
        (changed(rpc("tools/list"), {"MCP-Protocol-Version": MODERN}), 400, -32602),
        (changed(rpc("tools/list", MODERN), {"Mcp-Method": None}), 400, -32020),
        (changed(rpc("tools/call", MODERN, name="shout"), {"Mcp-Name": "greet"}), 400, -32020),
        (changed(rpc("tools/list", "2099-01-01"), {"MCP-Protocol-Version": MODERN}), 400, -32020),
        (rpc("tools/list", "2099-01-01"), 400, -32022),
        (rpc("ping", MODERN), 404, -32601),
        (rpc("prompts/list"), 200, -32601),
        (rpc("tools/call", MODERN, name="nothing"), 400, -32602),
        (rpc("tools/call", name="nothing"), 200, -32602),
        (rpc("tools/call", name="shout", arguments=[]), 200, -32602),
    ],
)
def test_a_fault_of_the_protocol_has_its_code_and_its_eras_status(served, request_, status, code):
    answer = ok(served.http.post("/mcp", **request_), status).json()
    sent = request_.get("json")
    assert (answer["error"]["code"], answer["id"]) == (code, 1 if isinstance(sent, dict) and sent["id"] == 1 else None)


def test_a_name_in_the_header_may_be_encoded(served):
    request = changed(rpc("tools/call", MODERN, name="greet"), {"Mcp-Name": "=?base64?Z3JlZXQ=?="})
    assert ok(served.http.post("/mcp", **request)).json()["result"]["content"][0]["text"] == "hello, world"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"text": "no"}, "not that one"),
        ({"text": "crash"}, "ValueError"),
        ({"text": None}, "missing: 'text'"),
        ({"text": "a", "sufix": "!"}, "'suffix'"),
        ({"text": "a", "max_tokens": 2**80}, "'max_tokens'"),
    ],
)
def test_what_a_model_could_put_right_is_a_result(served, arguments, words):
    failed = call(served, "shout", **arguments)
    assert failed.keys() == {"content", "isError"} and failed["isError"]
    assert words in failed["content"][0]["text"] and "private" not in str(failed)


def test_results_fit_their_schemas_where_two_models_share_a_name(served):
    tools = {each["name"]: each for each in result(served, "tools/list")["tools"]}
    assert list(tools) == sorted(tools) and all(each["description"] for each in tools.values())
    assert "outputSchema" not in tools["say"]
    arguments = {"tree": {"children": [{}]}, "holder": {"node": {"format": "a"}}, "other": {"node": {"weight": 1}}}
    inputs = jsonschema.Draft202012Validator(tools["graft"]["inputSchema"])
    assert inputs.is_valid(arguments) and not inputs.is_valid(arguments | {"other": {"node": {}}})
    assert not inputs.is_valid(arguments | {"holder": {"node": {"format": 1}}})
    for name, given in [("graft", arguments), ("spell", {"text": "a"}), ("vector", {"value": [[1, 2]]})]:
        made = call(served, name, **given)
        jsonschema.validate(made["structuredContent"], tools[name]["outputSchema"])
        assert json.loads(made["content"][0]["text"]) == made["structuredContent"]
    assert "format" in tools["graft"]["outputSchema"]["$defs"]["Node"]["properties"]


def test_a_reference_that_leads_nowhere_is_left_out():
    schema = {"properties": {"$ref": {"$ref": "elsewhere.json"}, "b": {"$ref": "#/$defs/Gone"}}, "const": {"$ref": "#"}}
    joined = object_schema([Port("a", parse_type("json"), schema=schema)], outputs=False)
    assert joined["properties"]["a"] == {"properties": {"$ref": {}, "b": {}}, "const": {"$ref": "#"}}


def test_bytes_are_content_alone(served):
    mixed = call(served, "test_multiple_content_types")
    text, file, picture = mixed["content"]
    assert (mixed["structuredContent"], text["text"], picture["type"]) == ({"Text": "a text"}, "a text", "image")
    assert file["resource"]["uri"] == "aifu://test_multiple_content_types/File"
    assert [base64.b64decode(each["data"]) for each in call(served, "frames", count=2)["content"]] == [b"\0", b"\1"]
    gallery = call(served, "gallery", count=2)["content"]
    assert [(each["mimeType"], base64.b64decode(each["data"])[:4]) for each in gallery] == [
        ("image/png", b"\x89PNG")
    ] * 2
    sound = {"type": "audio", "data": base64.b64encode(b"ab").decode(), "mimeType": "audio/wav"}
    assert call(served, "recite", text="a b") == {"content": [sound], "isError": False}


@pytest.mark.parametrize("token", [0, "0"])
def test_progress_rises_and_is_sent_ten_times_a_second_at_most(served, token):
    began = time.monotonic()
    request = rpc("tools/call", name="hurry", arguments={"fail": bool(token)}, _meta={"progressToken": token})
    *reports, last = events(served.http.post("/mcp", **request))
    fractions = [each["params"]["progress"] for each in reports]
    assert fractions == sorted(set(fractions)) and 1 <= len(reports) <= 10 * (time.monotonic() - began) + 1
    assert reports[0]["params"]["progressToken"] == token and last["result"]["isError"] == bool(token)


def test_only_a_modules_report_opens_a_stream(served):
    ok(served.upload("twice", "Text -> shout.text", "shout.Output -> spell.text", "spell.Word -> Words"))
    done = result(served, "tools/call", name="twice", arguments={"Text": "a"}, _meta={"progressToken": 1})
    assert done["structuredContent"] == {"Words": ["A "]}


@pytest.mark.parametrize("meta", [{}, {"progressToken": 1}])
def test_a_cancellation_ends_only_the_call_with_its_account_label_and_id(served, tmp_path, meta):
    def cancel(label, id=5, **headers):
        message = {"jsonrpc": "2.0", "method": "notifications/cancelled", "params": {"requestId": id}}
        ok(served.http.post("/mcp", json=message, headers={"Mcp-Session-Id": label, **headers}), 202)

    def linger(label):
        body = rpc("tools/call", id=5, name="linger", arguments={"path": str(tmp_path / label)}, _meta=meta)["json"]
        return served.http.post("/mcp", json=body, headers={"Mcp-Session-Id": label})

    labels = [served.http.post("/mcp", **rpc("initialize")).headers["Mcp-Session-Id"] for _ in "ab"]
    with ThreadPoolExecutor(2) as pool:
        mine, other = (pool.submit(linger, label) for label in labels)
        until(lambda: all((tmp_path / label).exists() for label in labels))
        cancel(labels[1], "5")
        cancel(labels[1], **served.bearer("narrow"))
        cancel(labels[0])
        until(lambda: (tmp_path / labels[0]).read_text() == "cancelled")
        assert not any("id" in each for each in events(mine.result())) and not other.done()
        cancel(labels[1])
