"""Stores the messages of an owner, and receipts, in step with that owner's own row."""

import time
from collections import deque
from collections.abc import Sequence

from aifu_server.db.database import Database
from aifu_server.db.sqlite.statements import Bulk, Statement
from aifu_server.db.sqlite.writer import Write
from aifu_server.model.errors import AifuError
from aifu_server.model.messages import Change, Committed, IdempotencyRecord, Kind, Message

RECEIPT_SECONDS = 86_400

_CHUNK = 1 << 20
_LARGE = 1 << 18
_ROW_BYTES = 4096

# An id is never used twice while the server runs, so this order does what the order of writing would.
_ADD = Bulk(1, "INSERT INTO messages VALUES {}")
_UPDATE = Bulk(2, "UPDATE messages SET exchange = column2, attempts = column3 FROM (VALUES {}) WHERE id = column1")
_REMOVE = Bulk(3, "DELETE FROM messages WHERE id IN ({})")
_COLUMNS = "owner, kind, port, size, exchange, sequence, attempts, id"


def write_change(
    database: Database,
    owner: str,
    change: Change,
    own: Sequence[Statement],
    done: Committed,
    refusable: bool,
) -> None:
    """Commits the change's messages and receipt together with the statements in `own`."""
    statements: list[Statement] = []
    pieces: deque[Statement] = deque()
    grows = 0
    for message in change.added:
        message.id = message.id or next(database.message_ids)
        data = message.data
        grows += message.size + _ROW_BYTES
        if data is not None and message.size >= _LARGE:
            for number, start in enumerate(range(0, message.size, _CHUNK)):
                chunk = memoryview(data)[start : start + _CHUNK]
                pieces.append(("INSERT INTO chunks VALUES (?, ?, ?)", (message.id, number, chunk)))
            data = None
        row = (int(message.kind), message.port, message.exchange, message.sequence, message.attempts, message.size)
        statements.append((_ADD, (message.id, owner, *row, data)))
    statements += [(_UPDATE, (message.id, message.exchange, message.attempts)) for message in change.updated]
    statements += [(_REMOVE, (message.id,)) for message in change.removed]
    statements += own
    if change.idempotency:
        grows += len(change.idempotency.answer)
        statements.append(keep_receipt(change.idempotency))

    def finish(error: AifuError | None) -> None:
        for message in change.added if error else change.removed:
            if message.size >= _LARGE:
                _sweep_chunks(database, message)
        done(error)

    database.writer.submit(Write(owner, statements, finish, refusable, grows, pieces))


def _sweep_chunks(database: Database, message: Message) -> None:
    sql = "DELETE FROM chunks WHERE message = ? AND number < ?"
    pieces: deque[Statement] = deque((sql, (message.id, end + 8)) for end in range(0, message.size // _CHUNK + 1, 8))
    database.writer.submit(Write("chunks", (), refusable=False, pieces=pieces))


async def load_data(database: Database, message: Message) -> bytes | None:
    """None if the message has been removed."""
    if message.size < _LARGE:
        rows = await database.rows("SELECT data FROM messages WHERE id = ?", (message.id,))
    else:
        rows = await database.rows("SELECT data FROM chunks WHERE message = ? ORDER BY number", (message.id,))
    data = b"".join(row[0] for row in rows)
    return data if rows and len(data) == message.size else None


async def instance_messages(database: Database) -> dict[str, list[Message]]:
    """By instance, oldest first. Only saved state comes with its data."""
    found: dict[str, list[Message]] = {}
    sql = f"SELECT {_COLUMNS} FROM messages WHERE owner IN (SELECT id FROM instances) ORDER BY id"
    for owner, kind, port, *numbers in await database.rows(sql):
        message = Message(Kind(kind), port, None, *numbers)
        if message.kind is Kind.STATE:
            message.data = await load_data(database, message)
        found.setdefault(owner, []).append(message)
    return found


def keep_receipt(idempotency: IdempotencyRecord) -> Statement:
    row = (idempotency.key, idempotency.fingerprint, time.time() + RECEIPT_SECONDS, idempotency.answer)
    return "INSERT OR REPLACE INTO receipts VALUES (?, ?, ?, ?)", row


async def find_idempotency(database: Database, key: bytes) -> IdempotencyRecord | None:
    sql = "SELECT key, fingerprint, answer FROM receipts WHERE key = ? AND expires > ?"
    rows = await database.rows(sql, (key, time.time()))
    return IdempotencyRecord(*rows[0]) if rows else None


def drop_old_receipts() -> Statement:
    return "DELETE FROM receipts WHERE expires <= ?", (time.time(),)
