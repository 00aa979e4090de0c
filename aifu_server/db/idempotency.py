"""Stores idempotency records. Each is added by the change that it belongs to."""

import time
from collections import Counter
from typing import Any

from aifu_server.db.backend import Backend, Statement
from aifu_server.db.checksums import checksum, damaged, extended, matches
from aifu_server.model.messages import RECORD_BYTES, IdempotencyRecord

_KEEP_SECONDS = 86_400


def _checksum(record: IdempotencyRecord) -> int:
    return extended(checksum(record.answer), record.key.hex(), record.fingerprint.hex())


def save_idempotency_record(record: IdempotencyRecord) -> Statement:
    stored = {"expires": time.time() + _KEEP_SECONDS, "checksum": _checksum(record)}
    return "save_idempotency_record", record._asdict() | stored


class IdempotencyTable:
    """Reads and deletes idempotency records. Sizes are in bytes, by account."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    async def find(self, key: bytes) -> IdempotencyRecord | None:
        for *fields, stored in await self._backend.rows("find_idempotency_record", key=key, now=time.time()):
            record = IdempotencyRecord(key, *fields)
            if not matches(stored, _checksum(record)):
                raise damaged("This request has taken effect, but its answer")
            return record
        return None

    async def sizes(self) -> Counter[str]:
        return await self._sizes("idempotency_sizes")

    async def delete_expired(self) -> Counter[str]:
        """Deletes the records that have expired, and returns their sizes."""
        return await self._delete("expired", now=time.time())

    async def delete_owned(self, owner: str) -> Counter[str]:
        """Deletes the records of an instance, a session or a controller that has ended, and returns their sizes."""
        return await self._delete("owned", owner=owner)

    async def _delete(self, which: str, **parameters: Any) -> Counter[str]:
        if sizes := await self._sizes(f"{which}_idempotency_sizes", **parameters):
            await self._backend.commit("housekeeping", (f"delete_{which}_idempotency_records", parameters))
        return sizes

    async def _sizes(self, query: str, **parameters: Any) -> Counter[str]:
        rows = await self._backend.rows(query, **parameters)
        return Counter({account: count * RECORD_BYTES + size for account, count, size in rows})
