"""`aifu state move`."""

import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import httpx
import pytest
from harness import PASSWORD, Instance, Server, ok
from postgres import SECRET, sql

pytestmark = pytest.mark.postgres

FORMAT_1 = Path(__file__).parent.parent / "state/format-1"


def test_a_released_home_moves_whole_and_a_move_that_was_cut_off_runs_again(join, relay, tmp_path):
    old = Server(tmp_path, f'state.secret = "{SECRET}"', samples=FORMAT_1)
    with closing(sqlite3.connect(tmp_path / "data/state.db")) as journal:
        journal.executescript((FORMAT_1 / "state.sql").read_text().replace("ACCOUNT", old.accounts.get("first").id))
        journal.executescript("UPDATE receipts SET expires = 1e12")
        rows = journal.execute("SELECT controller, id FROM instances ORDER BY rowid").fetchall()
    key = subprocess.check_output(old.command("key", "add", "first", "--name", "k"), text=True).strip()

    def move(url=join.url):
        return subprocess.run(old.command("state", "move", url), capture_output=True, text=True)

    with old.start():
        job = old.http.post("/aifu/v1/jobs", json={"workflow": "outer", "inputs": {"In": "c"}}).headers["Location"]
        ok(old.http.get(f"{job}?wait=30"))
        assert "Another aifu server" in move().stderr

    relay.cut_after = lambda data: b'COPY "accounts"' in data
    with subprocess.Popen(old.command("state", "move", relay.url)) as cut:
        assert relay.cut.wait(60)
        cut.kill()
    relay.close()
    assert sql(join.url, "SELECT * FROM instances") == []
    assert "instances: 7" in move().stdout
    assert "nothing was copied" in move().stderr

    new = join(samples=FORMAT_1)
    instances = [Instance(new, f"/MPAI/PREFIX/{controller}/AIW/{each}") for controller, each in rows]
    assert [each.status()["state"] for each in instances] == ["PAUSED", *["ACTIVE"] * 4, "FAILED", "STOPPED"]
    diary, _, _, half_sent, *_ = instances
    ok(diary.send("text", "three", headers={"Idempotency-Key": "third"}))
    ok(diary.get("/Resume"))
    assert [diary.receive("Output", after=after) for after in (1, 2)] == ["one two", "one two three"]
    ok(half_sent.send("unit", "bytes"))
    assert half_sent.receive("Output") == "1500000 bytes"
    signed = {"headers": old.bearer()}, {"headers": {"Authorization": f"Bearer {key}"}}
    for options in (*signed, {"auth": httpx.DigestAuth("first", PASSWORD)}, {"auth": ("first", PASSWORD)}):
        assert ok(new.http.get(job, **options)).json()["outputs"] == {"Out": "c"}
