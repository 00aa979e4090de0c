import asyncio
import sqlite3
from collections import deque
from contextlib import closing

import pytest

from aifu_server.db.backend import Write
from aifu_server.db.queries import QUERIES
from aifu_server.db.sqlite.backend import open_sqlite
from aifu_server.db.sqlite.damage import COLUMNS, Column
from aifu_server.db.sqlite.schema import open_for_writing
from aifu_server.model.errors import AifuError, Unavailable


@pytest.fixture
async def database(tmp_path, monkeypatch):
    for name, sql in {
        "create_notes": "CREATE TABLE notes (note UNIQUE)",
        "note": "INSERT INTO notes VALUES (:value)",
        "notes": "SELECT note FROM notes ORDER BY rowid",
        "create_later": "CREATE TABLE later (value)",
        "later": "INSERT INTO later VALUES (1)",
        "create_large": "CREATE TABLE large AS SELECT zeroblob(70000000)",
        "drop_large": "DROP TABLE large",
        "tick": "UPDATE clock SET seconds = seconds + 1",
    }.items():
        monkeypatch.setitem(QUERIES, name, sql)
    monkeypatch.setitem(COLUMNS, "note", Column(lambda _: True, None))
    async with open_sqlite(tmp_path, "full") as opened:
        await opened.commit("", ("create_notes", {}))
        yield opened


def note(value):
    return "note", {"value": value}


async def notes(database):
    return [row[0] for row in await database.rows("notes")]


@pytest.mark.parametrize(("sync", "level"), [("full", 2), ("normal", 1)])
def test_the_sync_setting_reaches_sqlite(tmp_path, sync, level):
    with closing(open_for_writing(tmp_path / "state.db", sync)) as connection:
        assert connection.execute("PRAGMA synchronous").fetchone() == (level,)


async def test_small_writes_pass_a_large_one_but_not_with_its_own_key(database):
    database.submit(Write("a", [note("large")], chunks=deque(map(note, range(5)))))
    await asyncio.gather(database.commit("a", note("behind")), database.commit("b", note("past")))
    assert await notes(database) == [0, "past", 1, 2, 3, 4, "large", "behind"]


async def test_a_write_that_fails_leaves_nothing_and_takes_no_other_with_it(database):
    writes = [[note(1)], [note(2), note(1)], [note(3)]]
    outcomes = await asyncio.gather(*(database.commit("a", *each) for each in writes), return_exceptions=True)
    assert [type(each) for each in outcomes] == [type(None), AifuError, type(None)]
    assert await notes(database) == [1, 3]


async def test_a_write_that_can_never_commit_is_not_retried_and_holds_nothing_up(database):
    outcome = asyncio.get_running_loop().create_future()
    database.submit(Write("a", [note(1), note(1)], outcome.set_result, fail_fast=False))
    await database.commit("a", note(2))
    assert (type(await outcome), database.trouble, await notes(database)) == (AifuError, None, [2])


async def test_what_cannot_be_refused_is_retried_in_order(database):
    done = asyncio.Event()
    database.submit(Write("a", [("later", {}), note(1)], fail_fast=False))
    database.submit(Write("a", [note(2)], lambda _: done.set(), fail_fast=False))
    with pytest.raises(Unavailable):
        await database.commit("a", note("refused"))
    assert database.trouble
    await database.commit("b", ("create_later", {}))
    await done.wait()
    assert await notes(database) == [1, 2]
    assert database.trouble is None


async def test_a_write_commits_although_its_caller_has_left(database):
    database.commit("a", note(1)).cancel()
    await database.commit("a")
    assert await notes(database) == [1]


def test_a_page_of_jobs_reads_only_ranges_of_the_index(tmp_path):
    parameters = {"owner": "a", "state": None, "workflow": None, "before": 1, "most": 1}
    with closing(open_for_writing(tmp_path / "state.db", "normal")) as journal:
        steps = [step for *_, step in journal.execute("EXPLAIN QUERY PLAN " + QUERIES["newest_jobs"], parameters)]
    assert [step for step in steps if "jobs_by_state (owner=? AND state=? AND created<?)" in step]
    assert not [step for step in steps if step.startswith("SCAN jobs")]


@pytest.mark.slow
async def test_space_comes_back_although_the_writer_is_never_idle(database, tmp_path):
    await database.commit("a", ("create_large", {}))
    file = tmp_path / "state.db"
    assert file.stat().st_size > 70_000_000
    await database.commit("a", ("drop_large", {}))
    async with asyncio.timeout(60):
        while file.stat().st_size > 68_000_000:
            await database.commit("a", ("tick", {}))


async def test_only_a_write_that_reaches_the_disk_ends_trouble(database, tmp_path):
    with closing(sqlite3.connect(tmp_path / "state.db", timeout=30)) as other:
        for _ in range(2):
            with pytest.raises(Unavailable):
                await database.commit("a", ("later", {}))
            before = other.execute("PRAGMA data_version").fetchall()
            await database.commit("a", ("delete_unused_versions", {}))  # of which there are none
            assert other.execute("PRAGMA data_version").fetchall() != before and not database.trouble
