"""Old journals open whole, and newer ones stay untouched."""

import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import httpx
import pytest
from harness import Instance, Server, Site, ok, until

from aifu_server.db.database import open_database
from aifu_server.db.sqlite import schema
from aifu_server.model.errors import Misconfigured

FORMAT_1 = Path(__file__).parent / "format-1"
ACCOUNTS_1 = Path(__file__).parent / "accounts-1"
FORMAT_2 = Path(__file__).parent / "format-2"


def write_format_1(path, account="ACCOUNT"):
    with closing(sqlite3.connect(path)) as journal:
        journal.executescript((FORMAT_1 / "state.sql").read_text().replace("ACCOUNT", account))
        journal.executescript("UPDATE receipts SET expires = 1e12")
        return journal.execute("SELECT controller, id FROM instances ORDER BY rowid").fetchall()


def contents(path):
    with closing(sqlite3.connect(path)) as journal:
        return journal.execute("PRAGMA user_version").fetchone()[0], list(journal.iterdump())


def test_a_home_in_format_1_opens_whole(tmp_path):
    server = Server(tmp_path, samples=FORMAT_1)
    rows = write_format_1(tmp_path / "data/state.db", server.accounts.get("first").id)
    instances = [Instance(server, f"/MPAI/PREFIX/{controller}/AIW/{each}") for controller, each in rows]
    diary, nested_cycle, stream, half_sent, turn, _, _ = instances
    try:
        server.start()
        states = [each.status()["state"] for each in instances]
        assert states == ["PAUSED", "ACTIVE", "ACTIVE", "ACTIVE", "ACTIVE", "FAILED", "STOPPED"]

        ok(diary.send("text", "three", headers={"Idempotency-Key": "third"}))
        ok(diary.send("text", "four"))
        ok(diary.get("/Resume"))
        read = [diary.receive("Output", after=after) for after in (1, 2, 3)]
        assert read == ["one two", "one two three", "one two three four"]

        ok(nested_cycle.send("In", "b"))
        assert nested_cycle.receive("Out") == "ab"
        assert ok(server.run("outer", In="c")).json() == {"outputs": {"Out": "c"}}
        assert ok(server.http.post("/aifu/v1/workflows/cycle/revisions/1/restore")).json()["revision"] == 2
        assert ok(nested_cycle.get("/Description")).json()["Identifier"]["AIMName"] == "outer"

        items = [stream.read("Output") for _ in range(4)]
        assert [each.status_code for each in items] == [200, 204, 200, 422]
        assert [each.headers["AIFU-Exchange"] for each in items] == ["1", "1", "2", "2"]
        assert "not that word" in items[3].json()["detail"]

        ok(half_sent.send("unit", "bytes"))
        assert half_sent.receive("Output") == "1500000 bytes"
        assert turn.receive("Output") == turn.receive("Output") == "kept"
    finally:
        server.kill()


def test_the_jobs_of_a_home_in_format_2_open_whole(tmp_path):
    server = Server(tmp_path, "[outbound]\nallow = ['127.0.0.1']", samples=FORMAT_2)
    with Site() as receiver, closing(sqlite3.connect(tmp_path / "data/state.db")) as journal:
        dump = (FORMAT_2 / "state.sql").read_text()
        journal.executescript(
            dump.replace("ACCOUNT", server.accounts.get("first").id).replace("RECEIVER", receiver.address)
        )
        journal.executescript(
            "UPDATE jobs SET expires = 4e9 WHERE expires; UPDATE jobs SET due = 0; UPDATE webhooks SET due = 0"
        )
        ids = [row[0] for row in journal.execute("SELECT id FROM jobs ORDER BY created")]
        journal.close()
        try:
            server.start()
            jobs = [ok(server.http.get(f"/aifu/v1/jobs/{each}?wait=30")).json() for each in ids]
            assert ["".join(job["outputs"]["Output"]) for job in (jobs[0], *jobs[2:])] == ["ab", "later", "cd"]
            assert (jobs[1]["state"], jobs[1]["error"]["module"]) == ("failed", "spell")
            assert ids[0].encode() in until(lambda: receiver.requests)[0].body
        finally:
            server.kill()


def test_migrating_gives_the_schema_of_a_new_file_and_happens_once(tmp_path):
    old, new = tmp_path / "old.db", tmp_path / "new.db"
    write_format_1(old)
    schemas = []
    for path in (old, new):
        with closing(schema.open_for_writing(path, "full")) as journal:
            schemas.append(sorted(journal.execute("SELECT name, sql FROM sqlite_master")))
    assert schemas[0] == schemas[1]
    migrated = contents(old)
    assert migrated[0] == len(schema.MIGRATIONS) > 1
    schema.open_for_writing(old, "full").close()
    assert contents(old) == migrated
    assert [int(each.name[:3]) for each in schema.MIGRATIONS] == list(range(1, migrated[0] + 1))


def test_an_upgrade_that_fails_leaves_the_file_as_it_was(tmp_path, monkeypatch):
    path, broken = tmp_path / "state.db", tmp_path / "999_broken.sql"
    write_format_1(path)
    before = contents(path)
    broken.write_text("DELETE FROM messages; INSERT INTO nowhere VALUES (1);")
    monkeypatch.setattr(schema, "MIGRATIONS", [*schema.MIGRATIONS, broken])
    with pytest.raises(Misconfigured, match="nowhere"):
        schema.open_for_writing(path, "full")
    assert contents(path) == before


def crash_after(path, script):
    code = "import os, sqlite3, sys; db = sqlite3.connect(sys.argv[1]); db.executescript(sys.argv[2]); os._exit(0)"
    subprocess.run([sys.executable, "-c", code, path, script], check=True)


def test_a_newer_format_is_refused_and_neither_it_nor_its_log_is_touched(tmp_path):
    server, path = Server(tmp_path), tmp_path / "data/state.db"
    write_format_1(path)
    crash_after(path, "PRAGMA user_version = 999")
    files = path, path.with_name("state.db-wal")
    before = [each.read_bytes() for each in files]
    refusal = subprocess.run(server.command("serve", "--port", "0"), capture_output=True, text=True, timeout=120)
    assert refusal.returncode == 1 and "format 999" in refusal.stderr and "Upgrade aifu" in refusal.stderr
    assert [each.read_bytes() for each in files] == before


def test_a_crash_while_the_file_was_being_made_does_not_keep_the_server_down(tmp_path):
    path = tmp_path / "state.db"
    spilling = "PRAGMA cache_size = 1; BEGIN; CREATE TABLE half AS SELECT zeroblob(1000000)"
    crash_after(path, f"PRAGMA auto_vacuum = INCREMENTAL; {spilling}")
    schema.open_for_writing(path, "full").close()
    assert contents(path)[0] == len(schema.MIGRATIONS)


def test_a_damaged_file_is_named_and_kept(tmp_path):
    path = tmp_path / "state.db"
    path.write_text("no database, " * 100)
    with pytest.raises(Misconfigured, match=r"state\.db.*restore a backup"):
        schema.open_for_writing(path, "full")
    assert path.read_text() == "no database, " * 100


def test_accounts_in_format_1_open_whole_and_their_passwords_and_tokens_work(tmp_path):
    server, data = Server(tmp_path), tmp_path / "data"
    (data / "accounts.db").unlink()
    with closing(sqlite3.connect(data / "accounts.db")) as accounts:
        accounts.executescript((ACCOUNTS_1 / "accounts.sql").read_text())
    for name in ("token.key", "digest.key"):
        (data / name).write_bytes(bytes(32))
    server.bearer = dict  # the harness's own account is gone
    try:
        server.start()
        with httpx.Client(base_url=server.url, verify=server.tls(), trust_env=False) as http:
            for auth in (httpx.BasicAuth, httpx.DigestAuth):
                listed = ok(http.get("/aifu/v1/workflows", auth=auth("reader", "example"))).json()
                assert [each["name"] for each in listed["workflows"]] == ["strip"]
            bearer = {"Authorization": f"Bearer {(ACCOUNTS_1 / 'token.txt').read_text().strip()}"}
            assert ok(http.post("/aifu/v1/run/strip", content=" a ", headers=bearer)).text == "a"
            assert http.post("/MPAI/AIFU/Controller", headers=bearer).status_code == 403
    finally:
        server.kill()


@pytest.mark.parametrize("lose", [Path.unlink, lambda path: path.write_bytes(b"")])
async def test_a_home_that_has_lost_its_journal_is_not_a_new_home(tmp_path, lose):
    async def open_and_close():
        async with open_database(tmp_path, "full"):
            pass

    await open_and_close()
    lose(tmp_path / "state.db")
    for _ in range(2):
        with pytest.raises(Misconfigured, match=r"state\.db is missing or empty"):
            await open_and_close()
    (tmp_path / "lock").unlink()
    await open_and_close()


def test_a_released_record_of_a_marketplace_task_expires_with_its_task(tmp_path):
    with closing(sqlite3.connect(tmp_path / "state.db")) as journal, journal:
        journal.executescript((FORMAT_2 / "state.sql").read_text())
        job, expires = journal.execute("SELECT id, expires FROM jobs WHERE expires").fetchone()
        keys = {f"task {job}": expires, "task gone": 0, "count": None}
        journal.executemany("INSERT INTO entries VALUES ('marketplace', ?, '1', NULL)", zip(keys))
    with closing(schema.open_for_writing(tmp_path / "state.db", "full")) as journal:
        assert dict(journal.execute("SELECT key, expires FROM entries WHERE space = 'marketplace'")) == keys
