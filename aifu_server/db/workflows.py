"""Stores uploads, and reads the versions of workflows that instances and jobs have stored."""

import hashlib
from typing import NamedTuple

from aifu_server.db.backend import Backend
from aifu_server.db.checksums import damaged


class UploadRow(NamedTuple):
    """Holds a description as an account has uploaded it."""

    id: str
    account: str
    name: str
    source: bytes


class WorkflowTable:
    """Reads and writes uploads and versions."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    async def uploads(self) -> list[UploadRow]:
        return [UploadRow(*row) for row in await self._backend.rows("uploads")]

    async def save_upload(self, row: UploadRow) -> None:
        await self._backend.commit(row.account, ("save_upload", row._asdict()), size=len(row.source) + 1)

    async def delete_upload(self, account: str, upload_id: str) -> None:
        await self._backend.commit(account, ("delete_upload", {"id": upload_id}))

    async def snapshot(self, version: str) -> bytes:
        """Returns the stored form of a version that an instance or a job uses. Raises `Damaged`."""
        for (snapshot,) in await self._backend.rows("version", id=version):
            if isinstance(snapshot, bytes) and hashlib.sha256(snapshot).hexdigest().startswith(version):
                return snapshot
        raise damaged("Its workflow's description")
