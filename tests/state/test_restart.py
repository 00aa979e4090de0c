"""What a restart brings back."""

import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import LONG_DRAIN, ok, until

MODULES = """
    import os, signal, time
    from collections.abc import Iterator
    from dataclasses import dataclass
    from pathlib import Path
    from aifu_server import aim

    HOME = Path(__file__).parent.parent

    def note(name):
        with (HOME / name).open("a") as file:
            file.write("x")

    @aim
    def risky(text: str) -> str:
        if text == "poison":
            note("deaths")
            os.kill(os.getpid(), signal.SIGKILL)
        while text == "slow" and not (HOME / "deaths").exists():
            time.sleep(0.01)
        time.sleep(0.05)
        return text

    @aim
    @dataclass
    class Halting:
        calls: int = 0

        def __call__(self, text: str) -> Iterator[str]:
            self.calls += 1
            yield f"{text} {self.calls}"
            if text == "halt":
                time.sleep(600)

    @aim
    class Plain:
        def __call__(self, text: str) -> str:
            return text

        def close(self):
            note("closed")
"""
FILES = {"store/trials.py": MODULES}


def paused_with(server, workflow, port, *values, **options):
    instance = server.instance(workflow, **options)
    ok(instance.get("/Pause"))
    for value in values:
        ok(instance.send(port, value))
    return instance


def test_a_kill_keeps_all_that_can_be_kept_and_says_what_could_not(own_server, tmp_path):
    inner = {"workflows/inner.toml": 'channels = ["In -> shout.text", "shout.Loud -> Out"]'}
    server = own_server(files=FILES | inner)
    # An upload that is replaced while an instance runs it, with a shared workflow inside that changes too.
    ok(server.upload("mine", "In -> inner.In", "inner.Out -> Out"))
    pinned = paused_with(server, "mine", "In", " a ")
    ok(server.upload("mine", "In -> inner.In", "inner.Out -> Other"))
    server.write("workflows/inner.toml", 'channels = ["In -> strip.text", "strip.Output -> Out"]')

    halting = server.instance("Halting")
    for text in ("halt", "next"):
        ok(halting.send("text", text))
    assert halting.receive("Output", after=0) == "halt 1"

    gate = tmp_path / "gate"
    ok(
        server.upload(
            "both", "In -> strip.text", "In -> await_file.path", "strip.Output -> A", "await_file.Output -> B"
        )
    )
    half = server.instance("both")
    ok(half.send("In", str(gate)))
    ok(half.read("A", after=0))

    fleeting, plain, gathering, stopped = (
        server.instance("strip", durable=False),
        *map(server.instance, ("Plain", "ratio", "strip")),
    )
    ok(plain.send("text", "ready"))
    ok(plain.read("Output", after=0))
    ok(gathering.send("top", 1))
    statuses = {each: ok(each.get(action)).json() for each, action in ((stopped, "/Stop"), (pinned, "/Pause"))}

    server.crash_and_restart()

    for instance, before in statuses.items():
        assert [instance.status()[key] for key in ("state", "change")] == [before["state"], before["change"]]
    ok(pinned.get("/Resume"))
    assert pinned.receive("Out") == " A "
    assert ok(server.run("mine", In=" a ")).json() == {"outputs": {"Other": "a"}}

    assert halting.receive("Output", after=0) == "halt 1"
    assert ok(halting.read("Output", after=1), 500).json()["kind"] == "Interrupted"
    assert halting.receive("Output", after=2) == "next 1"  # the cut exchange left no state

    gate.touch()
    assert half.receive("B") == half.receive("A") == str(gate)
    ok(half.read("A", wait=0.1), 204)

    ok(gathering.send("bottom", 4))
    assert gathering.receive("Output") == 0.25

    for instance, why in ((fleeting, "durable"), (plain, "dataclass")):
        assert instance.status()["state"] == "FAILED" and why in instance.status()["reason"]
        ok(instance.send("text", "more"), 409)
    assert plain.receive("Output") == "ready"
    ok(plain.read("Output"), 409)
    assert ok(plain.get("/Stop")).json()["state"] == "STOPPED"


@pytest.mark.slow
def test_an_input_that_kills_the_server_is_given_up_and_its_neighbours_are_not(own_server):
    server = own_server(files=FILES)
    bystander = paused_with(server, "risky", "text", "slow", "b", "c")
    culprit = paused_with(server, "risky", "text", "before", "poison", "after")
    ok(bystander.get("/Resume"))
    with ThreadPoolExecutor() as pool:
        pool.submit(culprit.get, "/Resume")  # its answer may not get out
        assert server.process.wait(60) == -signal.SIGKILL
    for _ in range(3):
        again = subprocess.run(server.command("serve", "--port", "0"), capture_output=True, timeout=120)
        assert again.returncode == -signal.SIGKILL
    server.crash_and_restart()
    assert culprit.receive("Output") == "before"
    assert "went down 3 times" in ok(culprit.read("Output"), 500).json()["detail"]
    assert culprit.receive("Output") == "after"
    assert [bystander.receive("Output") for _ in range(3)] == ["slow", "b", "c"]
    assert culprit.status()["state"] == "ACTIVE"
    assert (server.home / "deaths").read_text() == "xxxx"


def version(**bodies):
    heading = "from dataclasses import dataclass\nfrom aifu_server import aim\n"
    return heading + "\n".join(f"@aim\n{body.replace('NAME', name)}" for name, body in bodies.items())


def function(parameters="text: str", result="str", body="text"):
    return f"def NAME({parameters}) -> {result}: return {body}"


def counter(field="n", decorator="@dataclass\n"):
    call = f"def __call__(self, text: str) -> str: self.{field} += 1; return text * self.{field}"
    return f"{decorator}class NAME:\n    {field}: int = 0\n    {call}"


@pytest.mark.slow
def test_an_instance_whose_module_no_longer_fits_is_held_until_it_is_mended(own_server):
    first = dict.fromkeys(("gone", "retyped", "demanding", "grown"), function())
    first |= {"stricter": function("text: str, more: str = ''"), "renamed": counter(), "unsaved": counter()}
    changed = {
        "retyped": function(result="int", body="1"),
        "demanding": function("text: str, more: str"),
        "stricter": function("text: str, more: str", body="more"),
        "renamed": counter(field="m"),
        "unsaved": counter(decorator=""),
        "grown": function("extra: str = '!', text: str = ''", body="text + extra"),
    }
    server = own_server(files={"store/changing.py": version(**first)})
    instances = {name: server.instance(name) for name in first}
    for instance in instances.values():
        ok(instance.post("/Input", json={"inputs": {"text": "a"}}))
        ok(instance.read("Output", after=0))
    server.write("store/changing.py", version(**changed))
    server.crash_and_restart()

    grown = instances.pop("grown")  # it fits, and keeps the ports that its client knows
    ok(grown.send("extra", "?"), 404)
    ok(grown.send("text", "b"))
    assert grown.receive("Output", after=1) == "b!"

    causes = {"gone": "no module", "retyped": "another type", "renamed": "field 'n'", "unsaved": "dataclass"}
    for name, instance in instances.items():
        status = instance.status()
        assert status["state"] == "PAUSED" and causes.get(name, "required input") in status["reason"], status
        ok(instance.get("/Resume"), 409)
        assert instance.receive("Output", after=0) == "a"
        ok(instance.post("/Input", json={"inputs": {"text": "b"}}))
    ok(instances["gone"].get("/Pause"))

    server.write("store/changing.py", version(**first))
    server.crash_and_restart()
    assert instances["gone"].status()["state"] == "PAUSED"
    ok(instances["gone"].get("/Resume"))
    for name, instance in instances.items():
        assert instance.receive("Output", after=1) == ("bb" if name in ("renamed", "unsaved") else "b")
        assert instance.status()["state"] == "ACTIVE" and "reason" not in instance.status()


@pytest.mark.slow
def test_work_on_any_toml_file_goes_on_after_a_restart(own_server):
    channels = 'channels = ["In -> again.text", "again.Loud -> Out"]'
    dotted = f'modules.again = "shout"\n{channels}'
    standard = """
        Header = "standard"
        ExternalPorts = [
            { Name = "In", Direction = "Input", DataType = "string" },
            { Name = "Out", Direction = "Output", DataType = "string" },
        ]
        SubAIMs = [{ Header = "shout" }]
        Topology = [
            { Output = { PortName = "In" }, Input = { AIMName = "shout", PortName = "text" } },
            { Output = { AIMName = "shout", PortName = "Loud" }, Input = { PortName = "Out" } },
        ]
    """
    server = own_server(files={"workflows/dotted.toml": dotted, "workflows/standard.toml": standard})
    ok(server.http.post(f"{server.controller()}/Upload", json={"name": "uploaded", "description": dotted}))
    instances = [paused_with(server, name, "In", "a") for name in ("dotted", "standard", "uploaded")]
    server.crash_and_restart()
    for instance in instances:
        ok(instance.get("/Resume"))
        assert instance.receive("Out") == "A"


def test_sigterm_wakes_readers_and_lets_running_calls_finish(own_server, tmp_path):
    server = own_server(files=FILES, environment=LONG_DRAIN)
    waiting, finishing, endless, plain = map(server.instance, ("strip", "await_file", "await_file", "Plain"))
    ok(plain.post("/Exchange", json={"inputs": {"text": "a"}}))
    for instance, name in ((finishing, "short"), (endless, "long")):
        ok(instance.send("path", str(tmp_path / name)))
        until((tmp_path / f"{name}.began").exists)
    with ThreadPoolExecutor() as pool:
        reading = pool.submit(waiting.read, "Output")
        until(lambda: "aifu_waiting_readers 1" in server.http.get("/metrics").text)
        server.process.terminate()
        assert ok(reading.result(), 503).headers["Retry-After"]
    (tmp_path / "short").touch()
    until(lambda: finishing.status()["queues"]["outputs"]["Output"])
    server.process.terminate()  # a second signal ends the wait for the other call
    assert server.process.wait(30) == 0
    assert (server.home / "closed").read_text() == "x"

    (tmp_path / "short.began").unlink()
    (tmp_path / "long").touch()
    server.crash_and_restart()
    assert finishing.receive("Output") == str(tmp_path / "short")
    assert not (tmp_path / "short.began").exists()
    assert endless.receive("Output") == str(tmp_path / "long")
    assert plain.status()["state"] == "FAILED"
    assert (server.home / "closed").read_text() == "x"


def test_run_and_an_exchange_without_state_write_nothing(server):
    ok(server.run("strip", text="passing through"))
    instance = server.instance("strip")
    ok(instance.post("/Exchange", json={"inputs": {"text": "passing through"}}))
    ok(instance.send("text", "here to stay"))
    stored = b"".join(path.read_bytes() for path in sorted((server.home / "data").glob("state.db*"), reverse=True))
    assert b"here to stay" in stored and b"passing through" not in stored


def test_a_second_server_on_the_same_home_is_told_who_has_it(server):
    second = subprocess.run(server.command("serve", "--port", "0"), capture_output=True, text=True, timeout=120)
    assert second.returncode == 1
    assert f"process {server.process.pid}" in second.stderr and "--home" in second.stderr
    ok(server.run("strip", text="still here"))
