"""Stores payloads and idempotency records, in one transaction with the row of the instance or job that owns them."""

import asyncio
from collections import deque
from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from aifu_server.concurrency.futures import resolve
from aifu_server.concurrency.offload import offload
from aifu_server.db.backend import Backend, Statement, Write
from aifu_server.db.checksums import checksum, damaged
from aifu_server.db.idempotency import save_idempotency_record
from aifu_server.model.datatypes.files import File
from aifu_server.model.errors import AifuError, Damaged
from aifu_server.model.messages import Change, Committed, Kind, Message
from aifu_server.scratch import Spool

_CHUNK_BYTES = 1 << 20
_CHUNKED_FROM = 1 << 18
_CHUNKS_PER_DELETE = 8
_ROW_BYTES = 4096
_KINDS = {kind.value: kind for kind in Kind}
"""A number that is none of these is damage, which the message's checksum shows when it is read."""
_NAMES = {Kind.INPUT: "The input", Kind.OUTPUT: "The output"}


def _checksum(message: Message, data: bytes | None, owner: str) -> int:
    return checksum(data, message.id, int(message.kind), message.port, message.sequence, message.size, owner)


def _joined(message: Message, chunks: Sequence[Any]) -> bytes | None:
    """Returns the chunks as one payload, or None if one does not match its checksum."""
    sound = all(checksum(data, message.id, number) == stored for number, (data, stored) in enumerate(chunks))
    return b"".join(data for data, _ in chunks) if sound else None


def _reuse_rows(change: Change) -> dict[int, Message]:
    """Gives new chunks of state the ids of those that they replace, and returns the replaced ones by id.

    Updating a row writes one page of the database, where adding one and deleting another writes four or more.
    """
    free: dict[str, list[Message]] = {}
    for message in reversed(change.removed):
        if message.kind is Kind.STATE and message.id and message.size < _CHUNKED_FROM:
            free.setdefault(message.port, []).append(message)
    reused = {}
    for message in change.added if free else ():
        if message.kind is Kind.STATE and not message.id and message.size < _CHUNKED_FROM and free.get(message.port):
            old = free[message.port].pop()
            message.id, reused[old.id] = old.id, old
    return reused


class _Chunk(dict[str, Any]):
    """Holds a chunk's columns. Its data and checksum are made only when the writer asks, so a file stays on disk."""

    def __init__(self, payload: bytes | File, start: int, **parameters: int) -> None:
        super().__init__(parameters)
        self._payload, self._start = payload, start

    def __missing__(self, column: str) -> Any:
        if column != "data":
            return checksum(self["data"], self["message"], self["number"])
        if isinstance(self._payload, File):
            return self._payload.read(self._start, _CHUNK_BYTES)
        return memoryview(self._payload)[self._start : self._start + _CHUNK_BYTES]


class MessageTable:
    """Reads and writes messages. A large payload is stored in chunks."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def new(self, kind: Kind, data: bytes | File) -> Message:
        """Returns a message that has its id already, so that its owner's row can name it."""
        return Message(kind, "", data, len(data), id=next(self._backend.message_ids))

    def write(
        self, owner: str, change: Change, also: Sequence[Statement], done: Committed, fail_fast: bool, key: Hashable
    ) -> None:
        """Queues the change's messages and idempotency record, to commit with the statements in `also`."""
        statements: list[Statement] = []
        chunks: deque[Statement] = deque()
        size, reused = 0, _reuse_rows(change)
        for message in change.added:
            message.id = message.id or next(self._backend.message_ids)
            data = message.data
            size += message.size + _ROW_BYTES
            if message.id in reused and isinstance(data, bytes):
                stored = _checksum(message, data, owner) + message.exchange
                new = (message.exchange, message.sequence, message.size, data, stored)
                statements.append(("replace_messages", (message.id, *new)))
                continue
            if data is not None and message.size >= _CHUNKED_FROM:
                for number, start in enumerate(range(0, message.size, _CHUNK_BYTES)):
                    chunks.append(("add_chunk", _Chunk(data, start, message=message.id, number=number)))
                data = None
            elif isinstance(data, File):
                data = data.read(0, data.size)
            row = (int(message.kind), message.port, message.exchange, message.sequence, message.crashes, message.size)
            stored = _checksum(message, data, owner) + message.exchange
            statements.append(("add_messages", (message.id, owner, *row, data, stored)))
        statements += [("update_messages", (each.id, each.exchange, each.crashes)) for each in change.updated]
        # A chunk that has taken over a row may itself be removed by the same change.
        statements += [("delete_messages", (each.id,)) for each in change.removed if reused.get(each.id) is not each]
        statements += also
        if change.idempotency:
            size += len(change.idempotency.answer)
            statements.append(save_idempotency_record(change.idempotency))

        def finish(error: AifuError | None) -> None:
            for message in change.added if error else change.removed:
                if message.size >= _CHUNKED_FROM:
                    self._delete_chunks(message)
            done(error)

        self._backend.submit(Write(key, statements, finish, fail_fast, size, chunks))

    async def commit(self, owner: str, change: Change, also: Sequence[Statement], fail_fast: bool = True) -> None:
        """Does what `write` does, under the owner's key, and returns once it is on disk."""
        future = asyncio.get_running_loop().create_future()
        self.write(owner, change, also, partial(resolve, future), fail_fast, owner)
        await future

    def _delete_chunks(self, message: Message) -> None:
        starts = range(0, message.size // _CHUNK_BYTES + 1, _CHUNKS_PER_DELETE)
        deletes = (("delete_chunks", {"message": message.id, "end": start + _CHUNKS_PER_DELETE}) for start in starts)
        self._backend.submit(Write("chunks", (), fail_fast=False, chunks=deque(deletes)))

    async def load(self, message: Message) -> bytes | None:
        """Returns the message's payload, or None if the message has been removed. Raises `Damaged`."""
        chunks = await self._backend.rows("message_chunks", id=message.id) if message.size >= _CHUNKED_FROM else []
        # Read second: chunks are deleted after their row, so if the row is there they were all read.
        for data, stored, owner in await self._backend.rows("message_data", id=message.id):
            if _checksum(message, data, owner) == stored:
                data = await offload(message.size, partial(_joined, message, chunks)) if chunks else data
                if isinstance(data, bytes) and len(data) == message.size:
                    return data
            raise damaged(_NAMES.get(message.kind, "This item"))
        return None

    async def load_file(self, message: Message) -> bytes | File | None:
        """Does what `load` does, but puts a large payload into a file, which lasts as long as the calling task."""
        if message.size < _CHUNKED_FROM:
            return await self.load(message)
        spool = Spool()
        for number in range(-(-message.size // _CHUNK_BYTES)):
            for data, stored in await self._backend.rows("message_chunk", id=message.id, number=number):
                if checksum(data, message.id, number) == stored:
                    await spool.add(data)
        for data, stored, owner in await self._backend.rows("message_data", id=message.id):
            if _checksum(message, data, owner) != stored or spool.size != message.size:
                raise damaged(_NAMES.get(message.kind, "This item"))
            return await spool.file()
        return None

    async def of_instances(self) -> dict[str, list[Message]]:
        """Returns each instance's messages, oldest first. Only saved state comes with its payload."""
        found: dict[str, list[Message]] = {}
        for owner, kind, port, *numbers in await self._backend.rows("instance_messages"):
            found.setdefault(owner, []).append(Message(_KINDS.get(kind, Kind.ERROR), port, None, *numbers))
        for owner, messages in found.items():
            await self._load_state(owner, messages)
        return found

    async def state_of(self, owner: str) -> list[Message]:
        """Returns the messages that hold an owner's saved state, without their payloads."""
        rows = await self._backend.rows("state_messages", owner=owner)
        return [Message(Kind.STATE, port, None, *numbers) for port, *numbers in rows]

    async def saved_state(self, owner: str) -> list[Message]:
        """Returns the messages that hold an owner's saved state, with their payloads."""
        await self._load_state(owner, messages := await self.state_of(owner))
        return messages

    async def _load_state(self, owner: str, messages: Sequence[Message]) -> None:
        """Gives those of an owner's messages that hold saved state their payloads. A damaged one gets none."""
        if state := [message for message in messages if message.kind is Kind.STATE]:
            small = {row[0]: row for row in await self._backend.rows("state_data", owner=owner)}
            for message in state:
                if (row := small.get(message.id)) and _checksum(message, row[1], owner) == row[2]:
                    message.data = row[1]
                else:
                    with suppress(Damaged):
                        message.data = await self.load(message)
