"""What a client sees when something changes while its connection, its session or its job goes on."""

import json
import subprocess
from itertools import islice

import aiohttp
import pytest
from harness import ok, until

EVENTS = {"Accept": "text/event-stream"}
FRAGILE = """
from pathlib import Path
from aifu_server import aim

def load():
    assert not Path(__file__).with_name("_away").exists()

@aim(warm=load)
def fragile(text: str) -> str:
    return text + "!"
"""


@pytest.fixture
async def connect():
    async with aiohttp.ClientSession() as http:

        def connect(instance, headers=None):
            server = instance.server
            url = f"{server.url}{instance.path}/Stream"
            return http.ws_connect(url, ssl=server.tls(), headers=headers or server.bearer(), autoping=False)

        yield connect


async def test_a_socket_is_closed_when_its_credentials_are_withdrawn(own_server, connect):
    server = own_server()
    headers = server.add_account("leaving")
    until(lambda: server.http.get("/aifu/v1/workflows", headers=headers).is_success)
    server.http.headers.update(headers)
    async with connect(server.instance("strip"), headers) as socket:
        server.accounts.set_password("leaving", "another password for tests")
        message = await socket.receive(30)
    assert (message.data, "Sign in again" in message.extra) == (aiohttp.WSCloseCode.POLICY_VIOLATION, True)


async def test_a_server_that_stops_finishes_a_sockets_exchange_refuses_the_next_and_closes(
    own_server, connect, tmp_path
):
    server = own_server(environment={"AIFU_SERVER__DRAIN_SECONDS": "60"})
    async with connect(server.instance("await_file")) as socket:
        await socket.send_json({"inputs": {"path": (path := str(tmp_path / "go"))}})
        until((tmp_path / "go.began").exists)
        server.process.terminate()
        until(lambda: server.http.get("/readyz").status_code == 503)
        await socket.send_json({"inputs": {"path": path}})
        await socket.ping()
        assert (await socket.receive(30)).type is aiohttp.WSMsgType.PONG  # so the server has read the second
        (tmp_path / "go").touch()
        output, done, refusal = [await socket.receive_json(timeout=30) for _ in range(3)]
        closing = await socket.receive(30)
    assert (output["value"], done, refusal["error"]["status"]) == (path, {"exchange": 1, "done": True}, 503)
    assert (closing.data, server.process.wait(30)) == (aiohttp.WSCloseCode.GOING_AWAY, 0)


async def test_a_socket_names_a_wrong_list_of_binary_ports_and_goes_on(server, connect):
    async with connect(server.instance("mirror")) as socket:
        await socket.send_json({"binary": "data"})
        await socket.send_json({"binary": ["data"]})
        await socket.send_str("no bytes")
        await socket.send_json({"inputs": {"data": "YWI="}})
        listed, followed, answer = [await socket.receive_json(timeout=30) for _ in range(3)]
    assert "must list the input ports" in listed["error"]["detail"]
    assert "followed by a binary frame" in followed["error"]["detail"]
    assert answer == {"exchange": 3, "port": "Output", "value": "YmE="}


def test_a_ports_events_name_a_value_without_a_json_form_and_end_with_the_instance(server):
    instance = server.instance("ratio", mode="stream")
    refused = instance.get("/Output/Output", headers=EVENTS | {"Last-Event-ID": "last"})
    assert "Last-Event-ID" in ok(refused, 400).text
    for bottom in (0, 2):
        ok(instance.post("/Input", json={"inputs": {"top": 1, "bottom": bottom}}))
    with server.http.stream("GET", f"{instance.path}/Output/Output", headers=EVENTS) as events:
        lines = []
        for line in islice(events.iter_lines(), 20):
            lines.append(line)
            if line == "data: 0.5":
                ok(instance.get("/Stop"))
    names = [line.removeprefix("event: ") for line in lines if line.startswith("event")]
    assert names == ["failure", "end"] and "data: 0.5" in lines and "NaN" in "".join(lines)


def test_a_session_keeps_its_state_when_its_workflow_is_uploaded_again(server):
    def add(port, amount):
        sent = server.http.post("/aifu/v1/run/sum-up", json={"inputs": {port: amount}}, headers={"AIFU-Session": "k"})
        return ok(sent).json()["outputs"]

    ok(server.upload("sum-up", "Old -> tally.amount", "tally.Total -> Sum"))
    assert add("Old", 2) == {"Sum": 2}
    ok(server.upload("sum-up", "New -> tally.amount", "tally.Total -> Total"))
    assert add("New", 3) == {"Total": 5}
    ok(server.http.delete("/aifu/v1/sessions/sum-up/k"))
    ok(server.http.delete("/aifu/v1/workflows/sum-up"))


@pytest.mark.slow
def test_queued_work_of_every_shape_waits_for_a_module_and_is_checked_before_a_deploy(own_server):
    server = own_server(files={"store/fragile.py": FRAGILE, "store/_away": ""})
    ok(server.upload("chained", "In -> fragile.text", "fragile.Output -> shout.text", "shout.Loud -> Out"))
    ok(server.upload("streamed", "In -> words.text", "words.Word -> fragile.text", "fragile.Output -> Out"))
    chained, streamed = server.instance("chained"), server.instance("streamed", mode="stream")
    for instance in (chained, streamed):
        ok(instance.send("In", "a b"))
    job = ok(server.http.post("/aifu/v1/jobs", json={"workflow": "fragile", "inputs": {"text": "c"}}), 202).json()
    ok(server.run("fragile", text="now"), 503)

    (server.home / "store/fragile.py").rename(server.home / "fragile.py")
    checked = subprocess.run(server.command("check", "--state", "--json"), capture_output=True, text=True)
    problems = {(each["kind"], each["workflow"]) for each in json.loads(checked.stdout)["problems"]}
    assert (checked.returncode, problems) == (
        1,
        {("instance", "chained"), ("instance", "streamed"), ("job", "fragile")},
    )

    (server.home / "store/_away").unlink()
    assert (chained.receive("Out"), streamed.receive("Out"), streamed.receive("Out")) == ("A B!", "a!", "b!")
    assert ok(server.http.get(f"/aifu/v1/jobs/{job['id']}?wait=30")).json()["outputs"] == {"Output": "c!"}
