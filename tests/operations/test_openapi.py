import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest
from harness import Site, ok, until

from aifu_server.web.operations import openapi
from aifu_server.web.operations.reference import OPERATIONS
from aifu_server.web.routes import API

DESCRIPTION = {"channels": ["In -> shout.text", "shout.Loud -> Out"]}
INPUTS = {"json": {"inputs": {"text": "a"}}}

# All that the fuzzer may call. None of these crashes, takes long or touches a file, whatever it is given.
HARMLESS = """
from collections.abc import Iterator

from aifu_server import Reject, aim

@aim
def rejects(text: str) -> str:
    raise Reject("always")

@aim(outputs="Loud")
def shout(text: str, suffix: str | None = None) -> str:
    return text.upper()

@aim(outputs="Loud")
def words(text: str) -> Iterator[str]:
    yield from text.split()[:3]

@aim(outputs="Loud")
def size(text: bytes) -> int | None:
    return len(text) or None
"""


@pytest.fixture(scope="module")
def document(watched):
    return ok(watched.http.get("/openapi.json")).json()


def operations(document):
    return {
        operation["operationId"]: (method, path, operation)
        for path, methods in document["paths"].items()
        for method, operation in methods.items()
        if operation["tags"] != ["Run"]
    }


def closed(schema):
    """The document leaves room for further keys. Today's answers must have none that it lacks."""
    if not isinstance(schema, dict):
        return schema
    strict = {"additionalProperties": False} if "properties" in schema and "type" in schema else {}
    return {key: closed(value) for key, value in schema.items()} | strict


def test_every_route_is_documented_and_nothing_else_is():
    assert {(route.method, route.pattern) for route in API} == OPERATIONS.keys()


def test_each_operation_has_a_name_and_a_summary_of_its_own(document):
    assert len(operations(document)) == len(API)
    for _, path, operation in operations(document).values():
        assert re.fullmatch(r"[A-Z].*\.", operation["summary"]), path
        assert "partial" not in operation["summary"], path
    assert not [path for path in document["paths"] if "MODULE" in path]


def test_request_bodies_are_the_handlers_own_models(document):
    body = operations(document)["start"][2]["requestBody"]["content"]["application/json"]["schema"]
    start = jsonschema.Draft202012Validator(body | {"components": document["components"]})
    assert start.is_valid({"workflow": "shout", "mode": "turn"})
    assert not start.is_valid({"workflow": "shout", "mode": "other"})


def test_each_operation_needs_the_scope_that_it_declares(watched, document):
    for method, path, operation in operations(document).values():
        path = re.sub("{.*?}", "none", path)
        anonymous = watched.http.request(method, path, headers={"Authorization": ""})
        assert (anonymous.status_code == 401) == bool(operation["security"]), path
        needed = {scope for way in operation["security"] for scopes in way.values() for scope in scopes}
        others = watched.bearer(scopes={"control", "data", "publish", "admin"} - needed)
        assert (watched.http.request(method, path, headers=others).status_code == 403) == bool(needed), path


def test_every_operation_succeeds_as_documented(watched, document):
    known, values, components = (
        operations(document),
        {"workflow": "mine", "revision": 1},
        closed(document["components"]),
    )

    def call(name, **options):
        method, path, operation = known.pop(name)
        answer = watched.http.request(method, path.format(**values), **options)
        assert answer.is_success, answer.text
        content = operation["responses"][str(answer.status_code)].get("content")
        if content is None:
            return None
        media = answer.headers["Content-Type"].partition(";")[0]
        body = answer.json() if media == "application/json" else answer.text
        jsonschema.validate(body, closed(content[media]["schema"]) | {"components": components})
        return body

    controller = call("createController")
    values |= {"cid": controller["id"], "prefix": controller["prefix"].rpartition("/")[2]}
    call("upload", json={"name": "mine", "description": DESCRIPTION})
    call("discover", json={"name": "mine"})
    call("run", content="a", headers={"AIFU-Session": "k"})
    values["key"] = call("listSessions")["sessions"][0]["key"]
    call("deleteSession")
    values |= {"wid": call("start", json={"workflow": "shout"})["id"], "pid": "text"}
    assert call("exchange", params={"trace": True}, **INPUTS)["trace"]
    call("queueExchange", **INPUTS)
    call("send", json="a")
    values["pid"] = "Loud"
    call("receive")
    for name in (
        "describeInstance",
        "instancePorts",
        "pause",
        "resume",
        "instanceToken",
        "status",
        "listInstances",
        "stop",
        "deleteController",
    ):
        call(name)
    values["job"] = call("submitJob", json={"workflow": "shout", "inputs": {"text": "a"}})["id"]
    assert call("getJob", params={"wait": 30})["outputs"] == {"Loud": "A"}
    values["port"] = "Loud"
    assert call("getJobOutput") == "A"
    assert 'name="Loud"' in call("getJobOutputs")
    refused = {"workflow": "shout", "inputs": {"text": "refuse"}}
    values["job"] = watched.http.post("/aifu/v1/jobs", json=refused).json()["id"]
    watched.http.get(f"/aifu/v1/jobs/{values['job']}?wait=30")
    call("retryJob")
    del known["stream"]  # its success is no HTTP answer
    for name in sorted(known, key=lambda name: known[name][0] == "delete"):
        call(name)


def test_each_workflow_that_the_caller_may_run_has_a_typed_path(watched, document):
    def fits(part, value):
        schema = part["content"]["application/json"]["schema"] | {"components": document["components"]}
        return jsonschema.Draft202012Validator(schema).is_valid(value)

    words = document["paths"]["/aifu/v1/run/words"]["post"]
    assert fits(words["responses"]["200"], ok(watched.run("words", text="a b")).json())
    assert not fits(words["responses"]["200"], {"outputs": {"Word": "a"}})
    bodies = [{"text": "a"}, {"text": 1}, {}, {"text": "a", "other": "b"}]
    assert [fits(words["requestBody"], {"inputs": each}) for each in bodies] == [True, False, False, False]
    narrow = watched.add_account("narrow", workflows=["sh*t"])
    until(lambda: watched.http.get("/openapi.json", headers=narrow).is_success)
    for headers, expected in ((narrow, ["/aifu/v1/run/shout"]), (watched.bearer(scopes={"control"}), [])):
        paths = ok(watched.http.get("/openapi.json", headers=headers)).json()["paths"]
        assert [path for path in paths if re.fullmatch(r"/aifu/v1/run/[^{]+", path)] == expected


def test_an_upload_with_odd_schemas_does_not_break_the_document(own_server):
    alike = {chr(0x4E00 + index): {} for index in range(4000)}  # as identifiers, all have one name
    odd = [{"$defs": 5}, {"$defs": {"a": True}}, {"properties": 3}, {"$ref": []}, {"$defs": alike}]
    ports = [{"Name": f"In{index}", "Direction": "Input", "Schema": each} for index, each in enumerate(odd)]
    description = {
        "Header": "odd",
        "ExternalPorts": [port | {"DataType": "json"} for port in (*ports, {"Name": "Out", "Direction": "Output"})],
        "Topology": [{"Output": {"PortName": "In0"}, "Input": {"PortName": "Out"}}],
    }
    server = own_server()
    ok(server.http.post(f"{server.controller()}/Upload", json={"name": "odd", "description": description}))
    schemas = ok(server.http.get("/openapi.json")).json()["components"]["schemas"]
    assert list(schemas["OddInputs"]["properties"].values()) == [{}, {}, {"properties": 3}, {"$ref": []}, {}]
    assert (schemas["OddA"], schemas["Odd4001"]) == (True, {})


def test_only_the_schemes_that_are_on_are_offered():
    narrowed = openapi.document(API, ["bearer"])
    assert narrowed["components"]["securitySchemes"].keys() == {"bearer"}
    assert operations(narrowed)["metrics"][2]["security"] == [{"bearer": ["admin"]}]


@pytest.mark.slow
def test_it_is_valid_openapi(document):
    from openapi_spec_validator import OpenAPIV31SpecValidator

    OpenAPIV31SpecValidator(document).validate()


@pytest.mark.slow
def test_generated_requests_get_only_documented_answers(own_server, tmp_path):
    with Site(lambda request: (200, json.dumps(DESCRIPTION).encode())) as site:
        settings = f'[outbound]\nallow = ["{site.address}"]'
        server = own_server(settings, samples=None, files={"store/harmless.py": HARMLESS})
        (tmp_path / "openapi.json").write_bytes(ok(server.http.get("/openapi.json")).content)
        checks = "status_code_conformance,content_type_conformance,response_headers_conformance"
        command = [sys.executable, "-m", "schemathesis.cli", "run", "openapi.json", "--url", server.url]
        command += ["--tls-verify", server.ca, "--header", f"Authorization: Bearer {server.token()}"]
        command += ["--exclude-tag", "Run"]  # the same route again, for JSON alone
        command += ["--checks", f"not_a_server_error,{checks},response_schema_conformance"]
        command += ["--phases", "coverage,fuzzing", "--seed", "1", "--max-examples", "20", "--no-shrink"]
        command += ["--generation-database", "none", "--generation-with-security-parameters", "false"]
        command += ["--suppress-health-check", "all", "--max-redirects", "0", "--request-timeout", "60", "--no-color"]
        environment = {
            "PATH": os.environ["PATH"],
            "SCHEMATHESIS_HOOKS": str(Path(__file__).with_name("steering.py")),
            "STEERING": json.dumps(
                {"url": server.url, "ca": str(server.ca), "token": server.token(), "site": site.url}
            ),
        }
        ran = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=600)
    assert ran.returncode == 0, ran.stdout + ran.stderr
    assert "Traceback" not in server.log
    succeeded = set((tmp_path / "succeeded").read_text().split())
    assert {operation.id for operation in OPERATIONS.values()} - succeeded == {"stream"}
