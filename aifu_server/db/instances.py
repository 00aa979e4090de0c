"""Stores instances, and each change of one."""

from contextlib import suppress
from typing import Any, NamedTuple

import orjson

from aifu_server.db.backend import Backend, Statement, Write
from aifu_server.db.checksums import damaged, with_checksum, without_checksum
from aifu_server.db.idempotency import save_idempotency_record
from aifu_server.db.messages import MessageTable
from aifu_server.model.datatypes.files import File
from aifu_server.model.lifecycle import State, Status
from aifu_server.model.messages import Change, Committed, IdempotencyRecord, Kind, Message

_DEFAULT_OPTIONS = {"mode": "stream", "durable": True, "outputs": None}


class InstanceRow(NamedTuple):
    """Holds an instance as it is stored, without its messages."""

    id: str
    controller: str
    name: str
    version: str
    options: bytes
    status: Status
    counters: bytes | None = None
    damage: str | None = None
    """Says that the row is damaged, if it is. Its options are then the defaults."""


class InstanceJournal:
    """Writes the changes of one instance. It implements the engine's `Journal`."""

    __slots__ = ("_backend", "_id", "_messages")

    def __init__(self, backend: Backend, messages: MessageTable, instance_id: str) -> None:
        self._backend = backend
        self._messages = messages
        self._id = instance_id

    def write(self, change: Change, done: Committed, *, fail_fast: bool) -> None:
        own: list[Statement] = []
        if change.counters:
            own.append(("set_counters", (self._id, with_checksum(change.counters))))
        if change.status:
            own.append(("set_status", {"id": self._id, **_status_columns(change.status)}))
            if fail_fast:  # under its own key, so that a payload that is large or does not fit cannot block a Stop
                self._backend.submit(Write((self._id, "status"), own, done))
                return
        if change.removed and self._backend.trouble:
            self._delete_read_outputs_first(change)
        self._messages.write(self._id, change, own, done, fail_fast, self._id)

    def _delete_read_outputs_first(self, change: Change) -> None:
        """Deletes outputs under a key of their own, since the instance's writes may be waiting for that space."""
        tied = Kind.INPUT, Kind.STATE  # these must go together with the outputs that replace them
        read = Change(removed=[message for message in change.removed if message.kind not in tied])
        change.removed = [message for message in change.removed if message.kind in tied]
        self._messages.write(self._id, read, (), lambda _: None, False, (self._id, "read"))

    def discard_pending(self) -> None:
        self._backend.submit(Write(self._id, (), fail_fast=False, discards_pending=True))

    async def load(self, message: Message, as_file: bool) -> bytes | File | None:
        return await (self._messages.load_file if as_file else self._messages.load)(message)


class InstanceTable:
    """Reads and adds instances."""

    def __init__(self, backend: Backend, messages: MessageTable) -> None:
        self._backend = backend
        self._messages = messages

    def journal(self, instance_id: str) -> InstanceJournal:
        return InstanceJournal(self._backend, self._messages, instance_id)

    async def add(self, account: str, row: InstanceRow, snapshot: bytes, idempotency: IdempotencyRecord | None) -> None:
        """Adds an instance with the version that it runs. No instance is added if its controller is gone."""
        options = with_checksum(row.options, row.id, row.controller, row.name, row.version)
        await self._backend.commit(
            account,
            ("add_version", {"id": row.version, "snapshot": snapshot}),
            ("add_instance", row._asdict() | _status_columns(row.status) | {"options": options}),
            *([save_idempotency_record(idempotency)] if idempotency else []),
            size=1024,
        )

    async def find(self, controller: str, instance_id: str) -> InstanceRow | None:
        return next(iter(await self._read("find_instance", id=instance_id, controller=controller)), None)

    async def unstopped(self) -> list[InstanceRow]:
        return await self._read("unstopped_instances")

    async def stopped(self, controller: str, most: int) -> list[InstanceRow]:
        """Returns a controller's stopped instances, the newest first."""
        return await self._read("stopped_instances", controller=controller, most=most)

    async def _read(self, query: str, **parameters: Any) -> list[InstanceRow]:
        return [_checked(*row) for row in await self._backend.rows(query, **parameters)]


def _status_columns(status: Status) -> dict[str, Any]:
    return status._asdict() | {"state": status.state.value}


def _checked(*columns: Any) -> InstanceRow:
    """Returns the instance in a row. A damaged one has failed, unless it is stopped."""
    *names, options, state, changed, reason, counters = columns
    instance_id, controller, name, version = names
    with suppress(ValueError):  # what is not JSON, or not a state
        options = without_checksum(options, *names) or b""
        counters = counters if counters is None else without_checksum(counters) or b"damaged"
        if orjson.loads(options).keys() >= _DEFAULT_OPTIONS.keys():
            status = Status(State(state), changed, reason)
            return InstanceRow(instance_id, controller, name, version, options, status, counters)
    damage = damaged("This instance").detail
    status = Status(State.STOPPED if state == State.STOPPED else State.FAILED, changed, damage)
    return InstanceRow(instance_id, controller, name, version, orjson.dumps(_DEFAULT_OPTIONS), status, None, damage)
