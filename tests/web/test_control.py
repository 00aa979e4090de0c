"""The standard's control plane."""

import json
from datetime import UTC, datetime

import pytest
from harness import Site, ok, until

from aifu_server.model.lifecycle import TRANSITIONS, Action, State

ECHO = b'channels = ["In -> strip.text", "strip.Output -> Out"]'


def test_a_client_that_knows_only_the_standard_gets_through_the_lifecycle(server):
    http = server.http
    made = ok(http.post("/MPAI/AIFU/Controller", headers={"ACCEPTS": "application/json"}), 201).json()
    base = f"{made['prefix']}/{made['id']}"
    found = ok(http.post(f"{base}/Workflow", json={"name": "tidy"})).json()
    assert found == {"controller": made["id"], "name": "tidy", "url": f"{server.url}/aifu/v1/workflows/tidy"}
    ports = ok(http.get(found["url"])).json()["ExternalPorts"]
    assert [(port["Name"], port["DataType"]) for port in ports if port["Direction"] == "Input"] == [("Text", "string")]

    started = ok(http.post(f"{base}/AIW/Start", json={"workflow": "tidy", "Extension": 1})).json()
    assert (started["controller"], started["name"], started["state"]) == (made["id"], "tidy", "ACTIVE")
    assert datetime.fromisoformat(started["change"]).tzinfo == UTC
    path = f"{base}/AIW/{started['id']}"
    ok(http.post(f"{path}/Input/Text", content=" déjà ", headers={"Content-Type": "MPAI/port-data"}))
    assert ok(http.get(f"{path}/Output/Result")).content == "DÉJÀ".encode()
    assert ok(http.get(path)).json()["change"] == started["change"]
    ok(http.get(f"{path}/Stop"))
    ok(http.delete(f"{made['prefix']}/Controller/{made['id']}"))
    ok(http.get(path), 404)


@pytest.mark.parametrize("action", Action)
@pytest.mark.parametrize("state", [State.ACTIVE, State.PAUSED, State.STOPPED])
def test_the_server_follows_the_lifecycle_table(server, state, action):
    instance = server.instance("strip")
    if state is not State.ACTIVE:
        ok(instance.get("/Pause" if state is State.PAUSED else "/Stop"))
    before = instance.status()
    if action is Action.INPUT:
        response = instance.send("text", "a")
    elif action is Action.OUTPUT:
        response = instance.read("Output", wait=0)
    else:
        response = instance.get(f"/{action.name.title()}")
    expected = TRANSITIONS[state].get(action)
    assert response.status_code == (409 if expected is None else 204 if action is Action.OUTPUT else 200)
    after = instance.status()
    assert after["state"] == (expected or state)
    assert (after["change"] == before["change"]) == (after["state"] == state)


def test_head_changes_nothing(server):
    instance = server.instance("strip")
    ok(instance.send("text", "kept"))
    for tail in ("/Stop", "/Pause", "/Output/Output"):
        assert ok(server.http.head(instance.path + tail), 405).headers["Allow"] == "GET"
    assert instance.receive("Output") == "kept"


def test_a_prefix_opens_its_own_controller_only(server, own_server):
    (mine, cid), (other, _) = (server.controller().rsplit("/", 1) for _ in range(2))
    for prefix, status in ((mine, 200), ("/MPAI/AIFU", 200), (other, 404), ("/MPAI/%C3%A9", 404)):
        ok(server.http.post(f"{prefix}/{cid}/Workflow", json={"name": "shout"}), status)
    strict = own_server("[server]\nstrict_prefix = true\npublic_url = 'https://example.org/ai/'")
    prefix, cid = strict.controller().rsplit("/", 1)
    ok(strict.http.post(f"/MPAI/AIFU/{cid}/Workflow", json={"name": "shout"}), 404)
    found = ok(strict.http.post(f"{prefix}/{cid}/Workflow", json={"name": "shout"})).json()
    assert found["url"] == "https://example.org/ai/aifu/v1/workflows/shout"


def test_another_account_finds_nothing(server):
    instance, second = server.instance("strip"), server.bearer("second")
    ok(server.upload("private", "In -> strip.text", "strip.Output -> Out"))
    for tail in ("", "/Stop", "/Output/Output?wait=0"):
        ok(instance.get(tail, headers=second), 404)
    ok(server.http.get("/aifu/v1/workflows/private", headers=second), 404)
    assert instance.path.split("/")[3] not in ok(server.http.get("/aifu/v1/controllers", headers=second)).text


def test_scopes_keep_the_planes_apart(server):
    instance = server.instance("strip")
    control, data = server.bearer(scopes=["control"]), server.bearer(scopes=["data"])
    assert "'data'" in ok(instance.send("text", "a", headers=control), 403).json()["detail"]
    ok(instance.send("text", "a secret", headers=data))
    ok(instance.get("/Pause", headers=data), 403)
    ok(server.http.post(f"{server.controller()}/Upload", json={}, headers=control), 403)
    assert "secret" not in ok(instance.get(headers=control)).text


def test_an_instance_token_is_good_for_that_instance_alone(server):
    instance, other = server.instance("strip"), server.instance("strip")
    narrow = {"Authorization": "Bearer " + ok(instance.post("/Token")).json()["token"]}
    ok(instance.send("text", "a", headers=narrow))
    ok(other.send("text", "a", headers=narrow), 403)
    ok(instance.get("/Stop", headers=narrow), 403)
    for path in ("/aifu/v1/token", "/aifu/v1/run/strip"):
        ok(server.http.post(path, headers=narrow), 403)


def test_a_token_never_has_more_scopes_than_its_caller(server):
    data = server.bearer(scopes=["data"])
    ok(server.http.post("/aifu/v1/token", json={"scopes": ["control"]}, headers=data), 403)
    traded = {"Authorization": "Bearer " + ok(server.http.post("/aifu/v1/token", headers=data)).json()["token"]}
    ok(server.http.post("/aifu/v1/run/strip", content="a", headers=traded))
    ok(server.http.post("/MPAI/AIFU/Controller", headers=traded), 403)


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        (b'{"workflow": "tiddy"}', 404, "Did you mean 'tidy'"),
        (b'{"name": "tidy"}', 400, '"workflow"'),
        (b'{"workflow": 7}', 400, "workflow"),
        (b'{"workflow": "tidy", "mode": "fast"}', 400, "'stream', 'turn' or 'continuous'"),
        (b'{"workflow": "tidy", "outputs": ["Reslt"]}', 404, "'Result'"),
        (b'{"workflow": "tidy",}', 400, "offset"),
        (b'{"workflow": "\\ud800"}', 400, "JSON"),
        (b"[]", 400, "object"),
        (b" " * 100_000, 413, "bytes"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_start_is_told_why(server, body, status, words):
    response = ok(server.http.post(f"{server.controller()}/AIW/Start", content=body), status)
    assert response.headers["Content-Type"] == "application/problem+json"
    assert words in response.json()["detail"]
    assert response.json()["request_id"] == response.headers["X-Request-Id"]


def test_a_start_repeated_with_its_key_makes_one_instance(server):
    controller = server.controller()
    answers = [
        ok(server.http.post(f"{controller}/AIW/Start", json={"workflow": "strip"}, headers={"Idempotency-Key": "k"}))
        for _ in range(2)
    ]
    assert answers[0].json() == answers[1].json()
    assert len(ok(server.http.get(f"{controller}/AIW")).json()["instances"]) == 1


def test_a_refused_upload_leaves_the_earlier_version_and_a_new_one_leaves_running_instances(server):
    first_id = ok(server.upload("evolving", "In -> shout.text", "shout.Loud -> Out")).json()["id"]
    old = server.instance(first_id)
    causes = ok(server.upload("evolving", "In -> shuot.text", "In -> ratio.top", "In -> strip.txt"), 422).json()[
        "causes"
    ]
    assert all(any(word in cause for cause in causes) for word in ("'shout'", "'text'", "bottom"))
    assert server.run("evolving", In=" a").json()["outputs"] == {"Out": " A"}
    assert ok(server.upload("evolving", "In -> strip.text", "strip.Output -> Out")).json()["id"] == first_id
    assert server.run("evolving", In=" a").json()["outputs"] == {"Out": "a"}
    ok(server.http.delete("/aifu/v1/workflows/evolving"))
    ok(server.run("evolving", In=" a"), 404)
    ok(old.send("In", " a"))
    assert old.receive("Out") == " A"


def test_an_upload_hides_a_shared_workflow_from_its_own_account_alone(server):
    second = server.bearer("second")
    description = {"channels": ["Text -> tidy.Text", "tidy.Stripped -> Result"]}
    controller = server.controller(headers=second)
    ok(server.http.post(f"{controller}/Upload", json={"name": "tidy", "description": description}, headers=second))
    assert server.http.post("/aifu/v1/run/tidy", content=" a", headers=second).text == "a"
    assert server.run("tidy", Text=" a").json()["outputs"]["Result"] == "A"
    ok(server.http.delete("/aifu/v1/workflows/tidy", headers=second))
    ok(server.http.delete("/aifu/v1/workflows/tidy", headers=second), 404)


@pytest.mark.parametrize("name", ["", "a/b", "..", "line\nbreak", "x" * 200])
def test_an_upload_needs_a_name_that_a_url_can_hold(server, name):
    assert "name" in ok(server.upload(name, "In -> strip.text", "strip.Output -> Out"), 422).json()["detail"]


def test_an_odd_name_survives_discovery(server):
    name = "größe 100% <b>?#"
    ok(server.upload(name, "In -> strip.text", "strip.Output -> Out"))
    url = ok(server.http.post(f"{server.controller()}/Workflow", json={"name": name})).json()["url"]
    assert ok(server.http.get(url)).json()["Identifier"]["AIMName"] == name


def test_upload_fetches_only_what_the_policy_allows(own_server):
    with Site(lambda _: (200, ECHO)) as forbidden:
        pages = {
            "/saved-on-windows": (200, ECHO.decode().encode("utf-16")),
            "/moved": (302, b"", {"Location": forbidden.url}),
            "/huge": (200, ECHO + b" " * 2000),
        }
        with Site(lambda request: pages.get(request.path, (404, b""))) as site:
            server = own_server(f"[outbound]\nallow = ['{site.address}']\n[limits]\ndescription_bytes = 1000")
            statuses = [
                server.http.post(f"{server.controller()}/Upload", json={"name": "fetched", "url": url}).status_code
                for url in (*(site.url + path for path in (*pages, "/absent")), forbidden.url)
            ]
    assert statuses == [200, 422, 413, 502, 422]
    assert forbidden.requests == []
    assert server.run("fetched", In=" a").json()["outputs"] == {"Out": "a"}


def test_an_agreement_hides_all_other_workflows_also_inside_uploads(server):
    narrow = server.add_account("narrow", workflows=["tid*"])
    until(lambda: server.http.get("/aifu/v1/workflows", headers=narrow).status_code == 200)
    assert [each["name"] for each in server.http.get("/aifu/v1/workflows", headers=narrow).json()["workflows"]] == [
        "tidy"
    ]
    ok(server.http.post("/aifu/v1/run/tidy", content="a", headers=narrow))
    assert "Did you mean" not in ok(server.http.post("/aifu/v1/run/shouts", content="a", headers=narrow), 404).text
    ok(server.http.post("/aifu/v1/run/shout", content="a", headers=narrow), 404)
    upload = f"{server.controller(headers=narrow)}/Upload"
    for channels, status in (
        (["A -> shout.text", "shout.Loud -> B"], 422),
        (["A -> tidy.Text", "tidy.Result -> B"], 200),
    ):
        ok(
            server.http.post(upload, json={"name": "mine", "description": {"channels": channels}}, headers=narrow),
            status,
        )


def test_search_looks_at_names_descriptions_and_types(server):
    def names(query):
        found = ok(server.http.get("/aifu/v1/workflows", params={"q": query})).json()["workflows"]
        return [each["name"] for each in found]

    assert names("LOUD_wo") == ["loud-words"]
    assert names("strips upper") == ["tidy"]
    assert names("boolean") == ["negate"]


def test_control_actions_are_in_the_audit_log_and_payloads_are_not(server):
    instance = server.instance("strip")
    ok(instance.send("text", "nobody's business"))
    ok(instance.get("/Stop", headers=server.bearer("second")), 404)
    ok(instance.get("/Stop"))
    text = (server.home / "data/audit.log").read_text()
    entries = [json.loads(line) for line in text.splitlines() if instance.path.split("/")[-1] in line]
    assert [(each["account"], each["action"], each["status"]) for each in entries] == [
        ("first", "start", 200),
        ("second", "stop", 404),
        ("first", "stop", 200),
    ]
    assert "business" not in text
