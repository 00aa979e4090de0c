"""A real cluster of two nodes, and what happens when parts of it go."""

import re
import zlib
from pathlib import Path

import psutil
import pytest
from harness import Server, ok, until
from placements.nodes import Nodes
from placements.placing import HOME, assert_ended, descendants, health, outputs, post, trouble

pytestmark = pytest.mark.ray

SPREAD = Path(__file__).parent / "cluster"
LARGE = 40_000_000
HEAD, OTHER = {"make": 1, "tally": 1, "near": 2}, {"make": 1, "tally": 1, "far": 1}
MODULES = """
[limits]
queue_messages = 200
[modules]
make = { runs = "ray", replicas = 2, resources = { make = 1 } }
Tally = { runs = "ray", replicas = 2, resources = { tally = 1 } }
frames = { runs = "ray", cpus = 1, resources = { far = 1 } }
weigh = { runs = "ray", resources = { near = 1 } }
gather = { runs = "ray", resources = { near = 1 } }
"""


@pytest.fixture(scope="module")
def nodes():
    with Nodes() as made:
        yield made


@pytest.fixture(scope="module")
def early(nodes, tmp_path_factory):
    """A server that was started before its cluster."""
    settings = f'[ray]\naddress = "{nodes.address}"\n{MODULES}'
    server = Server(tmp_path_factory.mktemp("cluster"), settings, samples=SPREAD, environment=nodes.environment)
    try:
        yield server.start(prefix=("env", f"--chdir={server.home}"))  # Ray would look for code in this checkout
    finally:
        server.kill()


@pytest.fixture
def served(early, nodes):
    """The same, once both nodes are there and every replica is up."""
    for name, resources in (("head", HEAD), ("other", OTHER)):
        if name not in nodes:
            nodes.add(name, **resources)
    until(lambda: health(early) == {"status": "ok"}, 120)
    for module, inputs in (("make", {"size": 1}), ("Tally", {"amount": 1})):
        seen = set()
        until(lambda: seen.add(outputs(early.run(module, **inputs))["Node"]) or len(seen) == 2, 120)  # noqa: B023
    return early


def assert_refused(server, module, why, **inputs):
    until(lambda: why in trouble(server, module), 60)
    refusal = ok(server.run(module, **inputs), 503)
    assert why in refusal.json()["detail"]
    assert refusal.headers["Retry-After"]
    assert outputs(server.run("local", data="AAAA")) == {"Output": 3}


def peak_memory(pid):
    return int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024


def test_a_cluster_that_is_not_there_yet_is_503_while_local_modules_work(early):
    assert_refused(early, "make", "cannot be reached", size=1)


def test_the_store_and_aifu_itself_reach_the_nodes(served, nodes):
    files = outputs(served.run("streamed", Size=1, Count=1))["Files"]
    assert [Path(file).is_relative_to(nodes.folder) for file in files] == [True] * 3


def test_large_values_between_ray_modules_pass_by_the_server_and_are_freed(served, nodes):
    server, driver = served.process.pid, *descendants(served.process.pid)
    before = peak_memory(server), peak_memory(driver)
    for _ in range(12):  # more than both object stores hold
        assert outputs(served.run("made", Size=LARGE)) == {"Sum": zlib.crc32(b"x" * LARGE)}
    assert outputs(served.run("streamed", Size=LARGE, Count=2))["Total"] == 2 * LARGE
    assert peak_memory(server) - before[0] < LARGE / 2
    assert peak_memory(driver) - before[1] < LARGE / 2
    assert list(nodes.folder.glob("ray/session_2*/ray_spilled_objects*/*")) == []

    assert outputs(served.run("fetched", Size=LARGE)) == {"Length": LARGE}
    assert peak_memory(server) - before[0] > LARGE / 2, "the measure must notice a value that does come through"


def test_a_node_killed_under_load_loses_and_doubles_nothing(served, nodes, gate):
    busy, makers, size = gate(), gate(), 200_000
    post(served.instance("weigh"), data="", gate=busy.path)
    busy.began()
    waiting = served.instance("made")  # its values lie on both nodes, until `weigh` is free
    for extra in range(4):
        post(waiting, Size=size + extra, Path=makers.path)
    until(lambda: waiting.status()["modules"].get("make", {}).get("calls") == 4)
    lost = makers.lines().count("other")
    assert lost

    stream = served.instance("frames")
    post(stream, size=1, count=10**6)
    stream.receive("Data")

    plain, tallies = served.instance("make"), [served.instance("Tally") for _ in range(2)]
    for instance in (plain, *tallies):
        ok(instance.get("/Pause"))
    for number in range(100):
        post(plain, size=number)
        for tally in tallies:
            post(tally, amount=1)
    for instance in (plain, *tallies):
        ok(instance.get("/Resume"))
    until(lambda: all(each.status()["queues"]["outputs"]["Node"] >= 4 for each in (plain, *tallies)))
    nodes.kill("other")
    busy.open()

    raw = {"params": {"wait": 60}, "headers": {"Accept": "application/octet-stream"}}
    assert [len(ok(plain.get("/Output/Data", **raw)).content) for _ in range(100)] == list(range(100))
    ok(plain.read("Data", wait=0), 204)
    assert {plain.receive("Node") for _ in range(100)} == {"head", "other"}
    for tally in tallies:
        assert [tally.receive("Total") for _ in range(100)] == list(range(1, 101))
    journeys = [[tally.receive("Node") for _ in range(100)] for tally in tallies]
    assert sorted((each[0], each[-1]) for each in journeys) == [("head", "head"), ("other", "head")]

    assert [waiting.receive("Sum") for _ in range(4)] == [zlib.crc32(b"x" * (size + extra)) for extra in range(4)]
    assert makers.lines()[4:] == ["head"] * lost

    end = until(lambda: (item := stream.read("Data")).status_code != 200 and item)
    assert "node was lost" in ok(end, 500).json()["detail"]

    assert_refused(served, "frames", "no node has far = 1, CPU = 1 to spare", size=1, count=1)
    assert "1 of 2 replicas" in until(lambda: trouble(served, "make"))


def test_a_module_that_had_no_room_runs_once_a_node_joins(served):
    assert outputs(served.run("frames", size=1, count=1)) == {"Data": ["eA=="]}


def test_a_wrong_token_or_a_library_that_the_nodes_lack_is_named(served, nodes, own_server):
    picky = """
        import os
        from aifu_server import aim

        if "TEST_NODE" in os.environ:
            import a_library_of_the_server_alone

        @aim(runs="ray")
        def picky(text: str) -> str:
            return text
    """
    options = {"settings": f'[ray]\naddress = "{nodes.address}"', "files": {"store/picky.py": picky}}
    admitted = own_server(**options, environment=nodes.environment)
    stranger = own_server(**options, environment=nodes.environment | {"RAY_AUTH_TOKEN": "0" * 64})
    for server, why in ((admitted, "a_library_of_the_server_alone"), (stranger, "RAY_AUTH_TOKEN")):
        until(lambda: why in trouble(server, "picky"), 90)  # noqa: B023
        assert why in ok(server.run("picky", text="a"), 503).json()["detail"]
    assert "Traceback" in admitted.log
    drivers = descendants(admitted.process.pid)
    assert admitted.stop() == 0
    assert_ended(drivers)


def test_the_server_outlives_its_cluster_and_no_actor_outlives_the_server(served, nodes, gate):
    nodes.kill("head")
    nodes.kill("other")
    assert_refused(served, "make", "cannot be reached", size=1)

    nodes.add("head", **HEAD)
    until(lambda: served.run("made", Size=1).status_code == 200, 120)
    busy = gate()
    post(served.instance("weigh"), data="", gate=busy.path)
    ours = descendants(served.process.pid) + nodes.actors()
    assert set(busy.began()) < set(ours)
    served.process.kill()
    assert_ended(ours)
    assert nodes.actors() == []


def test_a_local_ray_stays_on_loopback_and_ends_with_the_server(own_server, gate):
    with Nodes() as nodes:
        environment = {name: nodes.environment[name] for name in ("HOME", "TMPDIR", "RAY_TMPDIR")}
        settings = '[modules.plain]\nruns = "ray"\nsettings = { mark = "!" }'
        server = own_server(settings, samples=HOME, environment=environment)
        ok(server.run("count", last=1))
        assert "Connected to Ray" not in server.log, "local modules do not wait for Ray"

        deaf = gate()
        post(server.instance("plain", durable=False), text=f"deaf {deaf.path}")
        actor, _ = deaf.began()
        started = descendants(server.process.pid)
        assert actor in started
        listening = [each for each in psutil.net_connections() if each.status == "LISTEN" and each.pid in started]
        assert {each.laddr.ip.removeprefix("::ffff:") for each in listening} == {"127.0.0.1"}
        assert 8265 not in {each.laddr.port for each in listening}, "the dashboard's port"
        assert psutil.Process(actor).environ()["RAY_USAGE_STATS_ENABLED"] == "0"
        assert "Failed to determine local IP" not in server.log

        server.process.kill()
        assert_ended(started)
