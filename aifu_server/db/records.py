"""The rows of uploads, controllers, instances and versions. Functions that change them return a statement."""

from typing import NamedTuple

from aifu_server.db.database import Database
from aifu_server.db.messages import load_data, write_change
from aifu_server.db.sqlite.statements import Bulk, Statement
from aifu_server.db.sqlite.writer import Write
from aifu_server.model.lifecycle import State, Status
from aifu_server.model.messages import Change, Committed, Kind, Message

_COUNTERS = Bulk(4, "UPDATE instances SET counters = column2 FROM (VALUES {}) WHERE id = column1")


class UploadRow(NamedTuple):
    id: str
    account: str
    name: str
    source: bytes


class ControllerRow(NamedTuple):
    id: str
    account: str
    key: str
    created: float
    touched: float


class InstanceRow(NamedTuple):
    id: str
    controller: str
    name: str
    version: str
    options: bytes
    status: Status
    counters: bytes | None = None


async def clock(database: Database) -> float:
    return float((await database.rows("SELECT seconds FROM clock"))[0][0])


def set_clock(seconds: float) -> Statement:
    return "UPDATE clock SET seconds = ?", (seconds,)


async def uploads(database: Database) -> list[UploadRow]:
    return [UploadRow(*row) for row in await database.rows("SELECT * FROM uploads ORDER BY rowid")]


def keep_upload(row: UploadRow) -> Statement:
    return "INSERT OR REPLACE INTO uploads VALUES (?, ?, ?, ?)", row


def drop_upload(upload: str) -> Statement:
    return "DELETE FROM uploads WHERE id = ?", (upload,)


async def controllers(database: Database) -> list[ControllerRow]:
    return [ControllerRow(*row) for row in await database.rows("SELECT * FROM controllers ORDER BY rowid")]


def keep_controller(row: ControllerRow) -> Statement:
    return "INSERT INTO controllers VALUES (?, ?, ?, ?, ?)", row


def touch_controller(controller: str, touched: float) -> Statement:
    return "UPDATE controllers SET touched = ? WHERE id = ?", (touched, controller)


def drop_controller(controller: str) -> list[Statement]:
    return [
        ("DELETE FROM instances WHERE controller = ?", (controller,)),
        ("DELETE FROM controllers WHERE id = ?", (controller,)),
    ]


async def version(database: Database, version_id: str) -> bytes:
    return bytes((await database.rows("SELECT pin FROM versions WHERE id = ?", (version_id,)))[0][0])


def keep_version(version_id: str, pin: bytes) -> Statement:
    return "INSERT OR IGNORE INTO versions VALUES (?, ?)", (version_id, pin)


def drop_unused_versions() -> Statement:
    return "DELETE FROM versions WHERE id NOT IN (SELECT version FROM owners)", ()


async def _instances(database: Database, condition: str, *parameters: object) -> list[InstanceRow]:
    rows = await database.rows(f"SELECT * FROM instances WHERE {condition}", parameters)
    return [InstanceRow(*row[:5], Status(State(row[5]), row[6], row[7]), row[8]) for row in rows]  # type: ignore[call-arg]


async def unstopped_instances(database: Database) -> list[InstanceRow]:
    return await _instances(database, "state != 'STOPPED' ORDER BY rowid")


async def stopped_instances(database: Database, controller: str, most: int) -> list[InstanceRow]:
    """The newest first."""
    condition = "controller = ? AND state = 'STOPPED' ORDER BY rowid DESC LIMIT ?"
    return await _instances(database, condition, controller, most)


async def instance(database: Database, controller: str, instance_id: str) -> InstanceRow | None:
    return next(iter(await _instances(database, "id = ? AND controller = ?", instance_id, controller)), None)


def keep_instance(row: InstanceRow) -> Statement:
    """Adds nothing if the controller was deleted first."""
    sql = "INSERT INTO instances SELECT ?, id, ?, ?, ?, ?, ?, NULL, NULL FROM controllers WHERE id = ?"
    return sql, (row.id, row.name, row.version, row.options, row.status.state.value, row.status.changed, row.controller)


class InstanceJournal:
    __slots__ = ("_database", "_id")

    def __init__(self, database: Database, instance_id: str) -> None:
        self._database = database
        self._id = instance_id

    def write(self, change: Change, done: Committed, *, refusable: bool) -> None:
        own: list[Statement] = []
        if change.counters:
            own.append((_COUNTERS, (self._id, change.counters)))
        if change.status:
            state, changed, reason = change.status
            # Matches no row if another request got there first.
            sql = (
                "UPDATE instances SET state = ?1, changed = ?2, reason = ?3"
                " WHERE id = ?4 AND state != ?1 AND (state IN ('ACTIVE', 'PAUSED') OR ?1 = 'STOPPED')"
            )
            own.append((sql, (state.value, changed, reason, self._id)))
            if refusable:  # in a lane of its own, so that a payload that is large or does not fit cannot block a Stop
                self._database.writer.submit(Write((self._id, "status"), own, done))
                return
        if change.removed and self._database.writer.trouble:
            self._free_ahead(change)
        write_change(self._database, self._id, change, own, done, refusable)

    def _free_ahead(self, change: Change) -> None:
        """What has been read goes in a lane of its own: the instance's may be waiting for that very room."""
        tied = Kind.INPUT, Kind.STATE  # to the outputs that replace them
        read = Change(removed=[message for message in change.removed if message.kind not in tied])
        change.removed = [message for message in change.removed if message.kind in tied]
        write_change(self._database, f"{self._id} read", read, (), lambda _: None, refusable=False)

    def void(self) -> None:
        self._database.writer.submit(Write(self._id, (), refusable=False, voids=True))

    async def load(self, message: Message) -> bytes | None:
        return await load_data(self._database, message)
