"""What the first release with sessions stored opens whole, from SQLite's format 3 and from PostgreSQL's format 1."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from harness import Instance, Server, ok
from postgres import shared_state, sql

FIXTURE = Path(__file__).parent / "format-3"
UNEXPIRED = "UPDATE receipts SET expires = 4e9; UPDATE sessions SET used = 4e9;"


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.postgres)])
def server(request, tmp_path):
    if request.param == "postgres":
        url = request.getfixturevalue("postgres").new_database()
        sql(url, f"{(FIXTURE / 'postgres-1.sql').read_text()} {UNEXPIRED}", script=True)
        server = Server(tmp_path, samples=FIXTURE, environment=shared_state(url))
    else:
        server = Server(tmp_path, samples=FIXTURE)
        with closing(sqlite3.connect(tmp_path / "data/state.db")) as journal:
            journal.executescript((FIXTURE / "state.sql").read_text() + UNEXPIRED)
        with closing(sqlite3.connect(tmp_path / "data/accounts.db")) as accounts, accounts:
            accounts.execute("UPDATE accounts SET id = ?", server.rows("SELECT account FROM sessions")[0])
    with server:
        yield server.start()


def test_it_opens_whole(server):
    http, rows = server.http, server.rows("SELECT name, controller, id FROM instances")
    instances = {name: Instance(server, f"/MPAI/PREFIX/{controller}/AIW/{each}") for name, controller, each in rows}

    diary = instances["Diary"]
    ok(diary.get("/Resume"))
    assert [diary.receive("Output") for _ in range(2)] == ["one", "one two"]
    ok(instances["live"].send("right", "c"))
    assert [instances["live"].receive("Both") for _ in range(2)] == ["ab", "ac"]
    assert instances["double"].receive("Output") == [[2, 4], [6, 8]]

    session = {"AIFU-Session": "talk"}
    again = http.post("/aifu/v1/run/diary", content="second", headers=session | {"Idempotency-Key": "2"})
    assert ok(again).text == "first second"
    assert ok(http.post("/aifu/v1/run/diary", content="third", headers=session)).text == "first second third"

    [job] = ok(http.get("/aifu/v1/jobs?label=kept")).json()["jobs"]
    assert ok(http.get(f"/aifu/v1/jobs/{job['id']}")).json()["outputs"] == {"Output": "xy"}
    assert ok(http.get(f"/aifu/v1/jobs/{job['id']}/inputs")).json()["inputs"] == {"left": "x", "right": "y"}

    assert ok(server.run("mine", A="a", B="b")).json() == {"outputs": {"Out": "ba"}}
    ok(http.post("/aifu/v1/workflows/mine/revisions/1/restore"))
    assert ok(server.run("mine", A="a", B="b")).json() == {"outputs": {"Out": "ab"}}
    assert ok(http.get("/healthz")).json()["status"] == "ok"
