import asyncio
from collections import deque
from contextlib import closing

import pytest

from aifu_server.db.database import open_database
from aifu_server.db.sqlite.schema import open_for_writing
from aifu_server.db.sqlite.writer import Write
from aifu_server.model.errors import Unavailable


@pytest.fixture
async def database(tmp_path):
    async with open_database(tmp_path, "full") as opened:
        await opened.commit("", [("CREATE TABLE notes (note UNIQUE)", ())])
        yield opened


def note(value):
    return "INSERT INTO notes VALUES (?)", (value,)


async def notes(database):
    return [row[0] for row in await database.rows("SELECT note FROM notes ORDER BY rowid")]


@pytest.mark.parametrize(("sync", "level"), [("full", 2), ("normal", 1)])
def test_the_sync_setting_reaches_sqlite(tmp_path, sync, level):
    with closing(open_for_writing(tmp_path / "state.db", sync)) as connection:
        assert connection.execute("PRAGMA synchronous").fetchone() == (level,)


async def test_small_writes_pass_a_large_one_but_not_in_its_own_lane(database):
    database.writer.submit(Write("a", [note("large")], pieces=deque(map(note, range(5)))))
    await asyncio.gather(database.commit("a", [note("behind")]), database.commit("b", [note("past")]))
    assert await notes(database) == [0, "past", 1, 2, 3, 4, "large", "behind"]


async def test_a_write_that_fails_leaves_nothing_and_takes_no_other_with_it(database):
    writes = [[note(1)], [note(2), note(1)], [note(3)]]
    outcomes = await asyncio.gather(*(database.commit("a", each) for each in writes), return_exceptions=True)
    assert [type(each) for each in outcomes] == [type(None), Unavailable, type(None)]
    assert await notes(database) == [1, 3]


async def test_what_cannot_be_refused_is_retried_in_order(database):
    done = asyncio.Event()
    database.writer.submit(Write("a", [("INSERT INTO later VALUES (1)", ()), note(1)], refusable=False))
    database.writer.submit(Write("a", [note(2)], lambda _: done.set(), refusable=False))
    with pytest.raises(Unavailable):
        await database.commit("a", [note("refused")])
    assert database.writer.trouble
    await database.commit("b", [("CREATE TABLE later (value)", ())])
    await done.wait()
    assert await notes(database) == [1, 2]
    assert database.writer.trouble is None


async def test_a_write_commits_although_its_caller_has_left(database):
    heard = []
    database.commit("a", [note(1)], heard.append).cancel()
    await database.commit("a", [])
    assert (heard, await notes(database)) == ([None], [1])


@pytest.mark.slow
async def test_space_comes_back_although_the_writer_is_never_idle(database, tmp_path):
    await database.commit("a", [("CREATE TABLE large AS SELECT zeroblob(70000000)", ())])
    file = tmp_path / "state.db"
    assert file.stat().st_size > 70_000_000
    await database.commit("a", [("DROP TABLE large", ())])
    async with asyncio.timeout(60):
        while file.stat().st_size > 68_000_000:
            await database.commit("a", [("UPDATE clock SET seconds = seconds + 1", ())])
