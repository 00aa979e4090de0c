"""What every kind of database must do. Each test runs on SQLite and on PostgreSQL."""

import asyncio
import hashlib
import time
from contextlib import AsyncExitStack
from dataclasses import replace

import pytest
from postgres import SECRET

from aifu_server.db.controllers import ControllerRow
from aifu_server.db.database import Database, open_database, open_shared
from aifu_server.db.instances import InstanceRow
from aifu_server.db.jobs import JobChange
from aifu_server.db.sessions import SessionRow
from aifu_server.db.workflows import UploadRow
from aifu_server.model.entries import Increment, Put
from aifu_server.model.errors import AifuError, ModuleRejected, Unavailable
from aifu_server.model.jobs import Download, Job, JobFilter, JobOptions, JobState, Phase
from aifu_server.model.lifecycle import State, Status
from aifu_server.model.messages import RECORD_BYTES, Change, IdempotencyRecord, Kind, Message
from aifu_server.security.accounts import Accounts
from aifu_server.settings import StateSettings

SNAPSHOT = b"{}"
VERSION = hashlib.sha256(SNAPSHOT).hexdigest()[:32]
OPTIONS = b'{"mode":"stream","durable":true,"outputs":null}'
INSTANCE = InstanceRow("i", "c", "name", VERSION, OPTIONS, Status(State.ACTIVE, 1.5))


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.postgres)])
async def state(request, tmp_path):
    if request.param == "postgres":
        return StateSettings(url=request.getfixturevalue("postgres").new_database(), secret=SECRET)
    async with open_database(tmp_path, "normal"):
        return StateSettings(sync="normal")


@pytest.fixture
async def lead(state, tmp_path):
    """Gives the primary's database. Each further call gives up the lock first, as a restart does."""
    async with open_shared(tmp_path, state) as shared, AsyncExitStack() as term:

        async def lead():
            await term.aclose()
            while (backend := await term.enter_async_context(shared.try_lock())) is None:
                await asyncio.sleep(0.01)
            return Database(backend)

        yield lead


@pytest.fixture
async def database(lead):
    database = await lead()
    await database.controllers.add(ControllerRow("c", "me", "key", 1.0, 2.0, None))
    await database.instances.add("me", INSTANCE, SNAPSHOT, None)
    return database


async def write(database, **change):
    done = asyncio.get_running_loop().create_future()
    database.instances.journal("i").write(Change(**change), done.set_result, fail_fast=True)
    return await done


def job(name, created=1.0, owner="me", **fields):
    return Job(name, owner, "w", VERSION, JobState.QUEUED, Phase.WAITING, created, created)._replace(**fields)


async def test_only_one_holds_the_lock_and_the_others_read_but_cannot_write(database, state, tmp_path):
    await database.entries.change(Put("space", "key", 1))
    async with open_shared(tmp_path, state) as other, other.try_lock() as backend:
        assert backend is None and await Database(other.reader).entries.get("space", "key") == 1
        with pytest.raises(Unavailable):
            await Database(other.reader).entries.change(Put("space", "key", 2))


@pytest.mark.parametrize("size", [0, 5, 3_000_000])
async def test_messages_come_back_as_they_were_last_written(database, lead, size):
    kept, state, gone = (Message(kind, "pört", bytes(size), size) for kind in (Kind.INPUT, Kind.STATE, Kind.OUTPUT))
    assert await write(database, added=[kept, state, gone], counters=b"first") is None
    kept.exchange, kept.crashes = 7, 2
    await write(database, updated=[kept], removed=[gone], counters=b"second")
    database = await lead()
    first, second = (await database.messages.of_instances())["i"]
    assert (first.port, first.exchange, first.crashes, first.data, second.data) == ("pört", 7, 2, None, bytes(size))
    assert (await database.messages.load(first), await database.messages.load(gone)) == (bytes(size), None)
    assert await database.instances.unstopped() == [INSTANCE._replace(counters=b"second")]
    assert database.messages.new(Kind.INPUT, b"").id > second.id


async def test_a_change_that_fails_leaves_nothing_and_takes_no_other_with_it(database):
    first = Message(Kind.INPUT, "", b"a", 1)
    await write(database, added=[first])
    record = IdempotencyRecord(b"key", b"print", b"answer")
    twice = write(database, added=[replace(first)], idempotency=record)
    outcomes = await asyncio.gather(twice, write(database, added=[Message(Kind.INPUT, "", b"b", 1)]))
    assert [type(each) for each in outcomes] == [AifuError, type(None)]
    assert (await database.idempotency.find(b"key"), database.trouble) == (None, None)


async def test_a_stop_is_final_and_what_it_leaves_is_swept(database, lead):
    await write(database, added=[message := Message(Kind.INPUT, "", b"a", 1)])
    for state in (State.STOPPED, State.ACTIVE):
        await write(database, status=Status(state, 3.0))
    database = await lead()
    assert await database.instances.stopped("c", 5) == [INSTANCE._replace(status=Status(State.STOPPED, 3.0))]
    assert await database.messages.load(message) is None
    await database.controllers.delete("me", "c")
    await database.instances.add("me", INSTANCE, SNAPSHOT, None)
    assert await database.instances.find("c", "i") is await database.instances.find("c", "\0") is None


async def test_idempotency_records_are_counted_and_deleted_by_owner(database):
    await write(database, idempotency=IdempotencyRecord(b"key", b"print", b"answer", "me", "i"))
    assert (await database.idempotency.find(b"key")).answer == b"answer"
    assert await database.idempotency.delete_expired() == {}
    assert (
        await database.idempotency.sizes() == await database.idempotency.delete_owned("i") == {"me": RECORD_BYTES + 6}
    )
    assert await database.idempotency.find(b"key") is None


async def test_a_job_commits_with_its_payload_entries_and_webhook(database):
    options, url = (
        JobOptions(links={"in": Download("https://x", "f", 1, media_types=[])}),
        "https://x/" + "".join(map(str, range(3000))),
    )
    payload = database.messages.new(Kind.INPUT, b"in")
    queued = job("j", owner="gate:way", options=options, meta={"a": "\0"}, inputs=payload.id, inputs_size=2)
    await database.jobs.save(JobChange(None, queued, payload, SNAPSHOT), fail_fast=True)
    assert await database.jobs.unfinished("gate") == [await database.jobs.find("j")] == [queued]
    assert list(map(tuple, await database.jobs.totals())) == [("gate:way", 1, 1, 14)]  # its payload and meta
    ended = queued._replace(state=JobState.FAILED, ended=2.0, expires=3.0, inputs=0, error=ModuleRejected("no"))
    counts = [Increment("space", "n")] * 2
    await database.jobs.save(JobChange(queued, ended, entries=counts, webhook=("gate:", url)), fail_fast=True)
    assert (await database.messages.load(payload), await database.entries.get("space", "n")) == (None, 2)
    assert [each[0] for each in await database.webhooks.next_to_send("gate:", url, 5)] == ["j"]
    assert (await database.webhooks.find_due("j", 1e12))[0].error.detail == "no"
    assert list(map(tuple, await database.jobs.next_to_expire("gate", 5))) == [("j", 3.0)]


async def test_jobs_are_listed_newest_first_and_filtered(database):
    jobs = [job("a", 1.0, label="x"), job("b", 2.0, state=JobState.RUNNING), job("c", 3.0, workflow="v", label="x")]
    for each in (*jobs, job("other", owner="you")):
        await database.jobs.save(JobChange(None, each), fail_fast=True)
    for wanted, most, names in [
        (JobFilter(), 2, "cb"),
        (JobFilter(before=3.0), 5, "ba"),
        (JobFilter(JobState.QUEUED), 5, "ca"),
        (JobFilter(workflow="w"), 5, "ba"),
        (JobFilter(label="x", workflow="w"), 5, "a"),
    ]:
        assert "".join(each.id for each in await database.jobs.newest("me", wanted, most)) == names


async def test_entries_are_found_by_prefix_until_they_expire(database):
    for key, expires in {"a b": None, "a ü": time.time() + 60, "a old": 1.0, "A b": None, "b": None}.items():
        await database.entries.change(Put("space", key, [key], expires))
    await database.entries.change(Put("space", "b", None))
    await database.delete_expired()
    assert await database.entries.with_prefix("space", "a ") == {"a b": ["a b"], "a ü": ["a ü"]}
    assert await database.entries.get("space", "b") is None


async def test_sessions_are_paged_in_one_order_and_counted(database):
    rows = [SessionRow(key, "me", "w", key, "W", 1.0, 1.0) for key in ("B", "a", "é")]
    for row in reversed(rows):
        await database.sessions.add(row)
    assert await database.sessions.page("me", ("", ""), 2) + await database.sessions.page("me", ("w", "a"), 2) == rows
    database.sessions.touch(rows[0]._replace(used=9.0))
    await database.sessions.delete(rows[1], [])
    assert await database.sessions.unused(5.0, 5) == rows[2:]
    assert list(map(tuple, await database.sessions.totals())) == [("me", 2, 0)]


async def test_an_upload_keeps_its_newest_revisions(database):
    rows = [UploadRow("u", "me", "name", b"%d" % number, number) for number in (1, 2, 3)]
    for row in rows:
        await database.workflows.save_upload(row, 1.0, kept=2)
    assert await database.workflows.uploads_of("me") == await database.workflows.uploads() == rows[-1:]
    assert [await database.workflows.source("u", number) for number in (1, 2)] == [None, b"2"]
    await database.workflows.delete_upload(rows[-1])
    assert await database.workflows.all_changes() == {"me": 4}


def test_accounts_and_their_keys_are_shared(state, tmp_path):
    accounts, other = Accounts(tmp_path, state), Accounts(tmp_path, state)
    before = accounts.revision()
    assert accounts.ensure_admin() and not other.ensure_admin()
    added = accounts.add("zoë", "example", ["data"], ["a*"])
    assert (other.get("zoë"), other.token_key) == (added, accounts.token_key) and other.revision() != before
    other.remove("zoë")
    assert (accounts.removed_ids(), [each.name for each in accounts.list()]) == ({added.id}, ["admin"])


@pytest.mark.postgres
async def test_postgresql_understands_every_query_and_has_every_column(postgres, tmp_path):
    from harness import stored

    from aifu_server.db.postgres.connection import connect, query
    from aifu_server.db.queries import BULK, QUERIES

    (tmp_path / "data").mkdir()
    url = postgres.new_database()
    async with open_shared(tmp_path, StateSettings(url=url)), open_database(tmp_path / "data", "normal"):
        connection = await connect(url)
        for name in QUERIES.keys() - {*BULK, "delete_orphans"}:
            await connection.prepare(query(name)[0])
        there = await connection.fetch("SELECT table_name, column_name FROM information_schema.columns")
        await connection.close()
    here = stored(tmp_path, "SELECT t.name, c.name FROM sqlite_master AS t, pragma_table_info(t.name) AS c")
    assert set(here) - set(map(tuple, there)) == set()


@pytest.mark.postgres
@pytest.mark.parametrize(("configured", "used"), [("off", "on"), ("remote_apply", "remote_apply")])
async def test_a_commit_is_on_disk_whatever_postgresql_is_set_to(postgres, configured, used):
    from aifu_server.db.postgres.connection import connect

    connection = await connect(postgres.new_database(), server_settings={"synchronous_commit": configured})
    assert await connection.fetchval("SHOW synchronous_commit") == used
    await connection.close()
