"""Stores uploads with their revisions, and reads the versions of workflows that instances and jobs have stored."""

import hashlib
from typing import Any, NamedTuple

from aifu_server.db.backend import Backend, Statement
from aifu_server.db.checksums import checksum, damaged, extended, matches
from aifu_server.db.entries import EntryTable, change_entry
from aifu_server.db.idempotency import save_idempotency_record
from aifu_server.model.entries import Increment
from aifu_server.model.messages import IdempotencyRecord

_CHANGES = "changes of uploads"


class UploadRow(NamedTuple):
    """Holds a description as an account has uploaded it."""

    id: str
    account: str
    name: str
    source: bytes
    revision: int
    damaged: bool = False
    """It did not match its checksum, and its source is left empty."""


class Revision(NamedTuple):
    """Says when one revision of an upload was made, in Unix time."""

    number: int
    created: float


class WorkflowTable:
    """Reads and writes uploads and versions."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._entries = EntryTable(backend)

    async def uploads(self) -> list[UploadRow]:
        return [self._upload(*row) for row in await self._backend.rows("uploads")]

    async def uploads_of(self, account: str) -> list[UploadRow]:
        return [self._upload(*row) for row in await self._backend.rows("uploads_of_account", account=account)]

    async def changes(self, account: str) -> int:
        """Returns a number that differs after every change of the account's uploads."""
        return await self._entries.get(_CHANGES, account) or 0

    async def all_changes(self) -> dict[str, int]:
        """Returns that number for each account that has or had uploads."""
        accounts = {row[0]: 0 for row in await self._backend.rows("accounts_with_uploads")}
        return accounts | await self._entries.with_prefix(_CHANGES, "")

    async def save_upload(
        self, row: UploadRow, created: float, kept: int, idempotency: IdempotencyRecord | None = None
    ) -> None:
        """Makes the row the upload's present revision, and deletes all but the newest `kept` revisions."""
        fields = row._asdict() | {"created": created, "last": row.revision - kept}
        fields |= {"checksum": _checksum(row), "source_checksum": checksum(row.source, row.id)}
        statements: list[Statement] = [(query, fields) for query in ("save_upload", "add_revision", "delete_revisions")]
        statements += [save_idempotency_record(idempotency)] if idempotency else []
        await self._backend.commit(row.account, *statements, _changed(row), size=2 * len(row.source) + 1)

    async def delete_upload(self, row: UploadRow) -> None:
        fields = {"id": row.id, "last": row.revision}
        await self._backend.commit(row.account, ("delete_upload", fields), ("delete_revisions", fields), _changed(row))

    async def revisions(self, upload_id: str) -> list[Revision]:
        """Returns the revisions that are kept, newest first."""
        return [Revision(*row) for row in await self._backend.rows("revisions", id=upload_id)]

    async def revision_sizes(self) -> dict[str, list[int]]:
        """Returns the sizes of each upload's revisions, oldest first."""
        sizes: dict[str, list[int]] = {}
        for upload, _, size in await self._backend.rows("revision_sizes"):
            sizes.setdefault(upload, []).append(size)
        return sizes

    async def version_sizes(self) -> dict[str, int]:
        return {row[0]: row[1] for row in await self._backend.rows("version_sizes")}

    async def source(self, upload_id: str, revision: int) -> bytes | None:
        """Returns a revision's source, or None if it is not kept. Raises `Damaged`."""
        for source, stored in await self._backend.rows("revision", id=upload_id, revision=revision):
            if checksum(source, upload_id) != stored:
                raise damaged("This revision")
            return bytes(source)
        return None

    async def snapshot(self, version: str) -> bytes:
        """Returns the stored form of a version that an instance or a job uses. Raises `Damaged`."""
        for (snapshot,) in await self._backend.rows("version", id=version):
            if isinstance(snapshot, bytes) and hashlib.sha256(snapshot).hexdigest().startswith(version):
                return snapshot
        raise damaged("Its workflow's description")

    def _upload(self, *columns: Any) -> UploadRow:
        row = UploadRow(*columns[:-1])
        if matches(columns[-1], _checksum(row)):
            return row
        self._backend.note_damage(f"the upload {row.name!r} does not match its checksum")  # the name may be wrong too
        return row._replace(source=b"", damaged=True)


def _checksum(row: UploadRow) -> int:
    return extended(checksum(row.source, row.id), row.account, row.name, row.revision)


def _changed(row: UploadRow) -> Statement:
    return change_entry(Increment(_CHANGES, row.account))
