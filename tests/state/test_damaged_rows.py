"""A column that has changed is named, and a row that damage may hide is never taken for absent."""

import re
import sqlite3
from contextlib import closing

import pytest

from aifu_server.db.controllers import ControllerRow
from aifu_server.db.database import open_database
from aifu_server.db.instances import InstanceRow
from aifu_server.db.jobs import _COLUMNS, JobChange
from aifu_server.db.queries import load_queries
from aifu_server.db.sessions import SessionRow
from aifu_server.db.sqlite.damage import COLUMNS
from aifu_server.db.sqlite.schema import open_for_writing
from aifu_server.db.workflows import UploadRow
from aifu_server.model.entries import Put
from aifu_server.model.errors import Damaged
from aifu_server.model.jobs import Job, JobFilter, JobState, Phase
from aifu_server.model.lifecycle import State, Status, timestamp
from aifu_server.model.messages import IdempotencyRecord, Kind, Message

JOB = Job("j", "me", "w", "v", JobState.SUCCEEDED, Phase.RUNNING, 10, 10, 11, 12, 4e9, progress=1, inputs=1, label="l")
MESSAGE = Message(Kind.INPUT, "", None, 4, id=1)
OPTIONS = b'{"mode":"turn","durable":true,"outputs":null}'


@pytest.fixture
async def after(tmp_path):
    """Returns a function that runs SQL on a journal with a row of each kind, and opens it."""
    async with open_database(tmp_path, "normal") as database:
        record, payload = IdempotencyRecord(b"k", b"print", b"answer"), database.messages.new(Kind.INPUT, b"data")
        change = JobChange(None, JOB, payload, None, record, [Put("space", "k", [1])], ("me", "url"))
        await database.jobs.save(change, fail_fast=True)
        await database.controllers.add(ControllerRow("c", "me", "key", 10, 10, None))
        await database.instances.add(
            "me", InstanceRow("i", "c", "w", "v", OPTIONS, Status(State.ACTIVE, 10)), b"", None
        )
        await database.sessions.add(SessionRow("s", "me", "w", "k", "w", 10, 10))
        await database.workflows.save_upload(UploadRow("u", "me", "mine", b"source", 1), 10, kept=2)

    def after(script, *replaced):
        file = tmp_path / "state.db"
        with closing(sqlite3.connect(file)) as journal:
            journal.executescript(f"PRAGMA ignore_check_constraints = ON; {script}")
        if replaced:
            file.write_bytes(file.read_bytes().replace(*replaced))
        return open_database(tmp_path, "normal")

    return after


def test_each_column_that_a_query_returns_has_a_rule(tmp_path):
    with closing(open_for_writing(tmp_path / "state.db", "normal")) as journal:
        reads = [sql for sql in load_queries("queries.sql").values() if sql.startswith(("SELECT", "WITH"))]
        cursors = (journal.execute(sql, dict.fromkeys(re.findall(r":(\w+)", sql), 1)) for sql in reads)
        assert {name for cursor in cursors for name, *_ in cursor.description} == COLUMNS.keys()


async def test_a_sound_journal_has_no_damage(after):
    async with after("ALTER TABLE jobs RENAME TO x; ALTER TABLE x RENAME TO jobs; VACUUM") as database:
        assert await database.jobs.find("j") == JOB and await database.webhooks.find_due("j", 0) == (JOB, 0)
        assert [row.options for row in await database.instances.unstopped()] == [OPTIONS]
        assert database.damage is None


@pytest.mark.parametrize("wrong", ["{} + 1", "x'ff'"])
@pytest.mark.parametrize("column", _COLUMNS[1:])
async def test_a_job_with_any_column_changed_has_failed_and_points_to_no_message(after, column, wrong):
    async with after(f"UPDATE jobs SET {column} = coalesce({wrong.format(column)}, 1)") as database:
        job = await database.jobs.find("j")
    if job != JOB:  # else the substitute is the right value
        assert (job.state, type(job.error), job.payloads()) == (JobState.FAILED, Damaged, {})


@pytest.mark.parametrize("wrong", ["1e300", "-1", "'text'", "x'00'"])
async def test_an_impossible_time_is_named_and_makes_nothing_expire(after, wrong):
    times = {"controllers": ("created", "touched"), "sessions": ("created", "used"), "instances": ("changed",)}
    script = "".join(f"UPDATE {table} SET {each} = {wrong};" for table, columns in times.items() for each in columns)
    async with after(script) as database:
        [controller], [instance] = await database.controllers.all(), await database.instances.unstopped()
        session = await database.sessions.find("me", "w", "k")
        assert "state.db is damaged" in database.damage and "impossible value" in database.damage
    shown = controller.created, session.created, instance.status.changed
    assert {timestamp(each)[:4] for each in shown} == {"1970"}
    assert min(controller.touched, session.used) > 4e9


@pytest.mark.parametrize(
    "change",
    ["name = 'x'", "state = 'ACTIVF'", "options = 1", "options = CAST(replace(options, 'turn', 'burn') AS BLOB)"],
)
async def test_an_instance_whose_row_has_changed_has_failed(after, change):
    async with after(f"UPDATE instances SET {change}") as database:
        [row] = await database.instances.unstopped()
    assert row.status.state is State.FAILED and "damaged" in row.status.reason


@pytest.mark.parametrize(
    "change", ["uploads SET name = 'mind'", "uploads SET account = 'x'", "revisions SET revision = 3"]
)
async def test_an_upload_that_would_be_found_in_the_wrong_place_is_named(after, change):
    async with after(f"UPDATE {change}") as database:
        assert [row.damaged for row in await database.workflows.uploads()] == [True]
        assert "the upload 'min" in database.damage


@pytest.mark.parametrize(
    ("change", "read"),
    [
        ("receipts SET fingerprint = x'00'", lambda database: database.idempotency.find(b"k")),
        ("webhooks SET job = replace(job, 'succeeded', 'failed')", lambda database: database.webhooks.find_due("j", 0)),
        ("entries SET value = '[1'", lambda database: database.entries.get("space", "k")),
    ],
)
async def test_a_changed_record_webhook_or_entry_is_not_served(after, change, read):
    async with after(f"UPDATE {change}") as database:
        with pytest.raises(Damaged):
            await read(database)


async def test_a_damaged_index_gives_no_list_that_lacks_a_row_until_it_is_rebuilt(after):
    async with after("", b"mesucceeded", b"mdsucceeded") as database:
        with pytest.raises(Damaged, match="table of jobs"):
            await database.jobs.newest("me", JobFilter(), 10)
        assert await database.jobs.find("j") == JOB and await database.sessions.find("me", "w", "k")
    async with after("REINDEX") as database:
        assert await database.jobs.newest("me", JobFilter(), 10) == [JOB]


async def test_an_instance_whose_id_has_changed_is_not_found_through_its_index(after):
    async with after("", b"icwv{", b"hcwv{") as database:
        with pytest.raises(Damaged, match="table of instances"):
            await database.instances.find("c", "i")


async def test_a_row_that_sqlite_cannot_read_is_damaged_and_is_not_waited_for(after):
    async with after(
        "UPDATE messages SET checksum = 1 << 40", b"\x14\x05j\x04data", b"\x54\x05j\x04data"
    ) as database:  # the length of its payload
        with pytest.raises(Damaged):
            await database.messages.load(MESSAGE)
        with pytest.raises(Damaged, match="table of messages"):  # it could have been any instance's
            await database.messages.of_instances()


async def test_a_changed_view_is_named_and_makes_no_message_an_orphan(after):
    async with after("", b"WHERE NOT expired", b"WHERE     expired") as database:
        assert "the definition of owners has changed" in database.damage
        assert await database.messages.load(MESSAGE) == b"data"
