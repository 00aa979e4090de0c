"""Stores payloads and idempotency records, in one transaction with the row of the instance or job that owns them."""

import time
from collections import deque
from collections.abc import Hashable, Sequence

from aifu_server.db.backend import Backend, Statement, Write
from aifu_server.model.errors import AifuError
from aifu_server.model.messages import Change, Committed, IdempotencyRecord, Kind, Message

_IDEMPOTENCY_SECONDS = 86_400
_CHUNK_BYTES = 1 << 20
_CHUNKED_FROM = 1 << 18
_CHUNKS_PER_DELETE = 8
_ROW_BYTES = 4096


def save_idempotency_record(record: IdempotencyRecord) -> Statement:
    return "save_idempotency_record", record._asdict() | {"expires": time.time() + _IDEMPOTENCY_SECONDS}


class MessageTable:
    """Reads and writes messages. A large payload is stored in chunks."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def new(self, kind: Kind, data: bytes) -> Message:
        """Returns a message that has its id already, so that its owner's row can name it."""
        return Message(kind, "", data, len(data), id=next(self._backend.message_ids))

    def write(
        self, owner: str, change: Change, also: Sequence[Statement], done: Committed, fail_fast: bool, key: Hashable
    ) -> None:
        """Queues the change's messages and idempotency record, to commit with the statements in `also`."""
        statements: list[Statement] = []
        chunks: deque[Statement] = deque()
        size = 0
        for message in change.added:
            message.id = message.id or next(self._backend.message_ids)
            data = message.data
            size += message.size + _ROW_BYTES
            if data is not None and message.size >= _CHUNKED_FROM:
                for number, start in enumerate(range(0, message.size, _CHUNK_BYTES)):
                    chunk = memoryview(data)[start : start + _CHUNK_BYTES]
                    chunks.append(("add_chunk", {"message": message.id, "number": number, "data": chunk}))
                data = None
            row = (int(message.kind), message.port, message.exchange, message.sequence, message.crashes, message.size)
            statements.append(("add_messages", (message.id, owner, *row, data)))
        statements += [("update_messages", (each.id, each.exchange, each.crashes)) for each in change.updated]
        statements += [("delete_messages", (each.id,)) for each in change.removed]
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

    def _delete_chunks(self, message: Message) -> None:
        starts = range(0, message.size // _CHUNK_BYTES + 1, _CHUNKS_PER_DELETE)
        deletes = (("delete_chunks", {"message": message.id, "end": start + _CHUNKS_PER_DELETE}) for start in starts)
        self._backend.submit(Write("chunks", (), fail_fast=False, chunks=deque(deletes)))

    async def load(self, message: Message) -> bytes | None:
        """Returns the message's payload, or None if the message has been removed."""
        query = "message_data" if message.size < _CHUNKED_FROM else "message_chunks"
        rows = await self._backend.rows(query, id=message.id)
        data = b"".join(row[0] for row in rows)
        return data if rows and len(data) == message.size else None

    async def of_instances(self) -> dict[str, list[Message]]:
        """Returns each instance's messages, oldest first. Only saved state comes with its payload."""
        found: dict[str, list[Message]] = {}
        for owner, kind, port, *numbers in await self._backend.rows("instance_messages"):
            found.setdefault(owner, []).append(Message(Kind(kind), port, None, *numbers))
        for owner, messages in found.items():
            await self._load_state(owner, messages)
        return found

    async def state_of(self, owner: str) -> list[Message]:
        """Returns the messages that hold an owner's saved state, without their payloads."""
        rows = await self._backend.rows("state_messages", owner=owner)
        return [Message(Kind(kind), port, None, *numbers) for _, kind, port, *numbers in rows]

    async def saved_state(self, owner: str) -> list[Message]:
        """Returns the messages that hold an owner's saved state, with their payloads."""
        await self._load_state(owner, messages := await self.state_of(owner))
        return messages

    async def _load_state(self, owner: str, messages: Sequence[Message]) -> None:
        """Gives those of an owner's messages that hold saved state their payloads."""
        if state := [message for message in messages if message.kind is Kind.STATE]:
            small = dict(map(tuple, await self._backend.rows("state_data", owner=owner)))
            for message in state:
                message.data = small[message.id] if message.id in small else await self.load(message)

    async def find_idempotency_record(self, key: bytes) -> IdempotencyRecord | None:
        rows = await self._backend.rows("find_idempotency_record", key=key, now=time.time())
        return IdempotencyRecord(*rows[0]) if rows else None
