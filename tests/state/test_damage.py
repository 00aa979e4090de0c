"""A byte that has changed on the disk costs one item, and is named."""

import sqlite3
from contextlib import closing

import pytest
from harness import Server, ok, stored, until

LARGE = 1_500_000
NUMBERS = {
    "first": "sequence = 0 WHERE sequence = 1",
    "last": "sequence = 66 WHERE sequence = 2",
    "exchange": "exchange = 3 WHERE exchange = 1",
}


@pytest.fixture(scope="module")
def damaged(tmp_path_factory):
    """A server in whose journal each `pay 100` has become `pay 900` while it was down, and what it had been given."""
    store = """
        from dataclasses import dataclass
        from aifu_server import aim
        @aim
        def echo(text: str) -> str: return text
        @aim
        @dataclass
        class Last:
            said: str = ""
            def __call__(self, text: str) -> str:
                before, self.said = self.said, text
                return before
    """
    with Server(tmp_path_factory.mktemp("home"), files={"store/all.py": store}, samples=None) as server:
        server.start()
        given = {name: server.instance("echo") for name in ("inputs", "outputs", "answer", "queues", "read", "sound")}
        given |= {name: server.instance("echo") for name in NUMBERS}
        ok(given["exchange"].get("/Pause"))
        for name in NUMBERS:
            ok(given[name].send("text", "a")), ok(given[name].send("text", "b"))
        until(lambda: all(given[name].status()["queues"]["outputs"] == {"Output": 2} for name in ("first", "last")))
        given["state"] = server.instance("last")
        ok(given["inputs"].get("/Pause"))
        for name in ("inputs", "outputs"):
            for text in ("pay 100", "pay 100".rjust(LARGE), "fine"):
                ok(given[name].send("text", text))
        ok(given["queues"].send("text", "a")), ok(given["sound"].send("text", "a"))
        ok(given["read"].send("text", "a"))
        ok(given["state"].post("/Exchange", content="pay 100"))
        ok(given["answer"].post("/Exchange", content="pay 100", headers={"Idempotency-Key": "k"}))
        ok(server.http.post("/aifu/v1/run/last", content="pay 100", headers={"AIFU-Session": "k"}))
        job = server.http.post("/aifu/v1/jobs", json={"workflow": "echo", "inputs": {"text": "pay 100"}})
        given["job"] = job.headers["Location"]
        ok(server.http.get(f"{given['job']}?wait=30"))
        ok(server.upload("mine", "In -> echo.text", "echo.Output -> Out"))
        given["version"] = server.instance("mine")
        until(lambda: given["outputs"].status()["queues"]["outputs"] == {"Output": 3})
        server.stop()
        file = server.home / "data/state.db"
        with closing(sqlite3.connect(file)) as journal, journal:
            journal.execute("UPDATE messages SET port = 'Outpuu' WHERE owner = ?", [given["queues"].path[-36:]])
            journal.execute("UPDATE messages SET owner = owner || 'x' WHERE owner = ?", [given["sound"].path[-36:]])
            journal.execute(
                "UPDATE instances SET counters = CAST(replace(counters, '0,false', '1,false') AS BLOB) WHERE id = ?",
                [given["read"].path[-36:]],
            )
            for name, change in NUMBERS.items():
                journal.execute(f"UPDATE messages SET {change} AND owner = ?", [given[name].path[-36:]])
            journal.execute("UPDATE versions SET pin = CAST(replace(pin, 'mine', 'mind') AS BLOB)")
        file.write_bytes(file.read_bytes().replace(b"pay 100", b"pay 900"))
        yield server.start(), given


def named(response):
    assert response.status_code >= 400 and "damaged" in response.json()["detail"], response.text[:200]
    return response.status_code


@pytest.mark.parametrize("name", ["inputs", "outputs"])
def test_a_damaged_message_is_an_error_in_its_place_and_the_next_is_read(damaged, name):
    instance = damaged[1][name]
    ok(instance.get("/Resume"))
    assert [named(instance.read("Output")) for _ in range(2)] == [500, 500]
    assert instance.receive("Output") == "fine"


@pytest.mark.parametrize("name", ["state", "queues", "read", "version", *NUMBERS])
def test_damage_to_what_an_instance_is_fails_that_instance_alone(damaged, name):
    instance = damaged[1][name]
    assert instance.status()["state"] == "FAILED" and "damaged" in instance.status()["reason"]
    ok(instance.get("/Stop"))
    assert damaged[1]["sound"].receive("Output", after=0) == "a"


def test_a_damaged_answer_result_or_session_is_never_served(damaged):
    server, given = damaged
    named(given["answer"].post("/Exchange", content="pay 100", headers={"Idempotency-Key": "k"}))
    named(server.http.get(given["job"])), named(server.http.get(f"{given['job']}/inputs"))
    named(server.http.post("/aifu/v1/run/last", content="b", headers={"AIFU-Session": "k"}))
    ok(server.http.delete("/aifu/v1/sessions/last/k"))
    assert ok(server.http.post("/aifu/v1/run/last", content="b", headers={"AIFU-Session": "k"})).text == ""
    assert "Traceback" not in server.log and stored(server.home, "PRAGMA integrity_check") == [("ok",)]


@pytest.mark.parametrize("named", ["receipts", "controllers"])
def test_damage_to_the_journal_itself_is_named_in_its_health(own_server, named):
    server = own_server()
    controller = server.instance("strip").path.split("/")[3].encode()
    server.stop()
    file = server.home / "data/state.db"
    wrong = (b"fingerprint BLOB", b"fingerpsint BLOB") if named == "receipts" else (controller, controller[::-1])
    file.write_bytes(file.read_bytes().replace(*wrong, 1))
    server.start()
    assert named in until(lambda: ok(server.http.get("/healthz")).json().get("state"))
