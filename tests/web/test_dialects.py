"""The habits of MPAI's reference clients."""

import httpx
import pytest
from harness import PORT_DATA, Instance, Server, ok

STORE = """
from typing import Annotated

from aifu_server import PortType, aim

Text = Annotated[dict, PortType("OSD-BTO-V1.5")]
Selector = Annotated[dict, PortType("OSD-SEL-V1.5")]

@aim(name="TST-TAG-V1.0", outputs=("Tagged", "Extra"))
def tag(text: Text, first: Selector, second: Selector | None = None) -> tuple[Text, Selector | None]:
    return {"Data": f"{first['tag']}:{text['Data']}"}, second

@aim(name="TST-ECH-V1.0")
def echo(text: Text) -> Text:
    return text
"""

CONTINUOUS = """{
  "Identifier": {"AIMName": "1TST-CON-V1.0-I01"}, "Execution": "Continuous",
  "ExternalPorts": [
    {"Name": "In", "Direction": "Input", "DataType": "Boolean"},
    {"Name": "Out", "Direction": "Output", "DataType": "Boolean"}
  ],
  "SubAIMs": [{"Identifier": {"AIMName": "negate"}}],
  "Topology": [
    {"Output": {"AIMName": "", "PortName": "In"}, "Input": {"AIMName": "negate", "PortName": "flag"}},
    {"Output": {"AIMName": "negate", "PortName": "Output"}, "Input": {"AIMName": "", "PortName": "Out"}}
  ]
}"""


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    files = {"store/tag.py": STORE, "workflows/continuous.json": CONTINUOUS}
    server = Server(tmp_path_factory.mktemp("home"), '[auth]\nanonymous = "first"', files)

    def start(name, word="MODULE"):
        server.http.headers.pop("Authorization", None)
        made = ok(server.http.post("/MPAI/AIFU/Controller", json={"Proof": "ignored"}), 201).json()
        started = ok(server.http.post(f"/MPAI/AIFU/{made['id']}/{word}/Start", json={"module": name})).json()
        return Instance(server, f"{made['prefix']}/{made['id']}/{word}/{started['id']}")

    try:
        start.server = server.start()
        yield start
    finally:
        server.kill()


def test_in_a_turn_inputs_are_slots_and_results_stay_until_the_next_input(start):
    instance = start("TST-TAG-V1.0", "AIW")
    ok(instance.get("/Output/Tagged"), 404)
    for port, value in (("first", {"tag": "a"}), ("text", {"Data": "old"}), ("text", {"Data": "new"}), ("second", {})):
        ok(instance.send(port, value))
    assert [ok(instance.get(f"/Output/{port}")).json() for port in ("Tagged", "Extra", "Tagged")] == [
        {"Data": "a:new"},
        {},
        {"Data": "a:new"},
    ]
    ok(instance.send("text", {"Data": "alone"}))
    ok(instance.get("/Output/Tagged"), 404)


@pytest.mark.parametrize(("one", "two"), [("", ":2"), ("/1", "/2")])
def test_ports_are_found_by_type_and_number(start, one, two):
    instance = start("TST-TAG-V1.0")
    ok(instance.send(f"OSD-SEL-V1.5{two}", {"second": True}))
    ok(instance.send(f"OSD-SEL-V1.5{one}", {"tag": "b"}))
    ok(instance.send(f"OSD-TXO-V1.5{one}", {"Data": "c"}))
    assert ok(instance.get(f"/Output/OSD-BTO-V1.5{one}")).json() == {"Data": "b:c"}
    assert ok(instance.get(f"/Output/OSD-SEL-V1.5{one}")).json() == {"second": True}
    for absent in (f"OSD-BTO-V1.5{two}", f"OSD-BVO-V1.5{one}", "OSD-BTO-V1.5:x"):
        ok(instance.get(f"/Output/{absent}"), 404)


def test_a_failed_turn_is_an_error_each_time_and_a_stream_leaves_its_last_message(start):
    instance = start("loud-words")
    ok(instance.post("/Input/string", content="fail"))
    assert [instance.get("/Output/string").status_code for _ in range(2)] == [500, 500]
    ok(instance.post("/Input/string", content="a b c"))
    assert [ok(instance.get("/Output/string")).text for _ in range(2)] == ["C", "C"]


def test_scalars_are_text_on_the_module_routes_whatever_the_headers_say(start):
    as_json = {"Content-Type": "application/json", "Accept": "application/json, application/zstd"}
    instance = start("ratio")
    ok(instance.post("/Input/number/1", content="0.5", headers=as_json))
    ok(instance.post("/Input/number:2", content="2", headers=PORT_DATA))
    assert ok(instance.get("/Output/number/1", headers=as_json)).text == "0.25"
    assert "'top'" in ok(instance.post("/Input/number/1", content="half"), 400).json()["detail"]
    instance = start("shout")
    ok(instance.post("/Input/string/1", content="bare", headers=as_json))
    assert ok(instance.get("/Output/string/1", headers=as_json)).text == "BARE"


def test_a_continuous_workflow_streams_and_times_out_in_milliseconds(start):
    instance = start("TST-CON-V1.0")
    for text in ("True", "false"):
        ok(instance.post("/Input/boolean/1", content=text))
    assert [ok(instance.get("/Output/boolean/1?timeout=20000")).text for _ in range(2)] == ["false", "true"]
    assert ok(instance.get("/Output/boolean/1?timeout=20"), 404).headers["AIFU-Reason"] == "timeout"


def test_anonymous_access_needs_a_loopback_host(start):
    server = start.server
    with httpx.Client(verify=server.tls(), trust_env=False) as client:
        ok(client.post(f"{server.url}/MPAI/AIFU/Controller", headers={"Host": "rebound.example"}), 401)


def test_an_instance_id_finds_its_type(start):
    assert start("1TST-TAG-V1.0-I07").status()["name"] == "TST-TAG-V1.0"


@pytest.mark.parametrize("mode", ["turn", "continuous"])
def test_a_message_of_another_type_than_the_path_asks_for_stays_on_its_port(start, mode):
    instance = start.server.instance("TST-ECH-V1.0", mode=mode)
    ok(instance.send("text", {"Header": "OSD-BTO-V1.5"}))
    assert "OSD-BTO-V1.5" in ok(instance.get("/Output/OSD-TXO-V1.5/1"), 404).json()["detail"]
    assert ok(instance.get("/Output/OSD-BTO-V1.5/1")).json() == {"Header": "OSD-BTO-V1.5"}


def test_a_client_is_counted_and_leaves_within_its_own_account(server):
    http, mine = server.http, {"MPAI-Client": "a"}
    assert [ok(http.get(f"/MPAI/AIFU/{word}")).json() for word in ("Apps", "Categories")] == [[], []]
    callers = [mine, {"MPAI-Client": "b"}, mine | server.bearer("second"), {"MPAI-Client": "x" * 65}]
    controllers = [server.controller(headers=each) for each in callers]
    assert ok(http.get("/MPAI/AIFU/Status")).json() == {"activeClients": 2}
    assert ok(http.post("/MPAI/AIFU/Leave")).json() == {"controllers": []}
    ok(http.post("/MPAI/AIFU/Leave", headers=mine))
    assert ok(http.get("/MPAI/AIFU/Status")).json() == {"activeClients": 1}
    statuses = [
        http.get(f"{path}/AIW", headers=each).status_code for path, each in zip(controllers, callers, strict=True)
    ]
    assert statuses == [404, 200, 200, 200]


@pytest.mark.slow
def test_a_client_can_leave_after_a_restart(own_server):
    server, mine = own_server(), {"MPAI-Client": "a"}
    controller = server.controller(headers=mine)
    left = ok(server.crash_and_restart().http.post("/MPAI/AIFU/Leave", headers=mine)).json()
    assert left == {"controllers": [controller.rpartition("/")[2]]}
