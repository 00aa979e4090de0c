"""Finds the workflows that an account can use: its own uploads, over the shared ones that its agreement allows."""

import asyncio
import time
import uuid
from collections import defaultdict
from typing import NamedTuple

import orjson

from aifu_server.concurrency.offload import in_thread
from aifu_server.concurrency.tasks import Tasks
from aifu_server.db.workflows import Revision, UploadRow, WorkflowTable
from aifu_server.engine.instances.quota import check_stored
from aifu_server.model.errors import Busy, Malformed, NotFound, Refused, TooLarge
from aifu_server.model.graph import Graph
from aifu_server.model.names import fold, quote
from aifu_server.security.caller import Caller
from aifu_server.security.outbound import Outbound
from aifu_server.service.idempotency import RecordFactory
from aifu_server.service.usage import StoredBytes
from aifu_server.service.workflows.account import AccountUploads, Broken, Upload
from aifu_server.service.workflows.catalogue import Catalogue, unknown_workflow
from aifu_server.service.workflows.version import DescriptionSource, Workflow
from aifu_server.settings import Limits

_LONGEST_NAME = 128
_MOST_WORDS = 32
_MOST_UPLOADS = 1000
_KEPT_REVISIONS = 20
_FULL_SIZE_UPLOADS = 16
"""Uploads are kept in memory, so an account's may add up to this many times `description_bytes`."""


class Listing(NamedTuple):
    """Holds the workflows that a search has found, and the uploads that no longer link."""

    workflows: list[Workflow]
    broken: list[Broken]


class Workflows:
    """Finds workflows for a caller, and adds and removes its uploads."""

    def __init__(
        self,
        tasks: Tasks,
        catalogue: Catalogue,
        table: WorkflowTable,
        outbound: Outbound,
        limits: Limits,
        stored: StoredBytes,
    ) -> None:
        self._tasks = tasks
        self._catalogue = catalogue
        self._table = table
        self._outbound = outbound
        self._limits = limits
        self._stored = stored
        self._sizes: dict[str, list[int]] = {}
        """The sizes of each upload's revisions, oldest first."""
        self.settle_seconds = 0.0
        """How long a change waits before it is answered, so that no standby can still serve what it has replaced."""
        self._no_uploads = AccountUploads(catalogue, {})
        self._by_account: dict[str, AccountUploads] = {}
        self._changing: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def load(self) -> None:
        uploads: defaultdict[str, dict[str, Upload]] = defaultdict(dict)
        sizes = await self._table.revision_sizes()
        for row in await self._table.uploads():
            self._count(row, sizes.get(row.id, []))
            uploads[row.account][fold(row.name)] = Upload.of(row)
        self._by_account = {account: AccountUploads(self._catalogue, each) for account, each in uploads.items()}

    async def get(self, caller: Caller, name: str, revision: int | None = None) -> Workflow:
        """Finds a workflow by name or upload id. Raises `NotFound`, or `Refused` for an upload that no longer links.

        An older revision is linked with the present revisions of the uploads that it nests.
        """
        key, uploads = fold(name), self._by_account.get(caller.id, self._no_uploads)
        if revision is not None and revision != (row := self._own(caller, name)).revision:
            text = DescriptionSource(row.name, await self._source(row, revision), revision)
            return await in_thread(uploads.link, caller, text)
        if key in uploads.by_key:
            found = uploads.linked.get((key, caller.workflows)) or await in_thread(uploads.get, caller, key)
            if isinstance(found, Broken):
                raise Refused(found.detail, causes=found.faults)
            return found
        workflow = self._catalogue.workflows.get(key)
        if workflow is not None and caller.may_use(workflow.name):
            return workflow
        if upload := uploads.find(name):
            return await self.get(caller, upload.row.name)
        missing = self._catalogue.missing if caller.may_use(name) else unknown_workflow
        raise missing(name, [*(each.row.name for each in uploads.by_key.values()), *self._shared(caller, uploads)])

    async def search(self, caller: Caller, query: str) -> Listing:
        """Returns those that have each word of the query in their name, their summary, or a port's name or type."""
        words, uploads = set(fold(query).split()), self._by_account.get(caller.id, self._no_uploads)
        if len(words) > _MOST_WORDS:
            raise Malformed(f"A search takes at most {_MOST_WORDS} words. Use fewer.")

        def listing() -> Listing:
            found = [uploads.get(caller, key) for key in uploads.by_key]
            found += map(self._catalogue.shared, self._shared(caller, uploads))
            found.sort(key=lambda each: fold(each.name))
            return Listing(
                [each for each in found if isinstance(each, Workflow) and _mentions(each.graph, words)],
                [each for each in found if isinstance(each, Broken) and all(word in fold(each.name) for word in words)],
            )

        return await in_thread(listing)

    async def fetch(self, url: str) -> bytes:
        try:
            return (await self._outbound.fetch(url, limit=self._limits.description_bytes)).body
        except TooLarge:
            raise self._too_large() from None

    async def upload(self, caller: Caller, name: str, source: bytes, make_record: RecordFactory | None) -> bytes:
        """Stores the next revision of an upload, and returns the answer as JSON. A refused upload changes nothing."""
        if not fold(name).strip(" .") or len(name) > _LONGEST_NAME or "/" in name or not name.isprintable():
            raise Refused(f"A workflow's name is 1 to {_LONGEST_NAME} printable characters, without '/'.")
        if len(source) > self._limits.description_bytes:
            raise self._too_large()
        return await self._tasks.shield(self._upload(caller, name, source, make_record))

    async def _upload(self, caller: Caller, name: str, source: bytes, make_record: RecordFactory | None) -> bytes:
        async with self._changing[caller.id]:
            key, before = fold(name), self._by_account.get(caller.id, self._no_uploads)
            others = [len(each.row.source) for other, each in before.by_key.items() if other != key]
            most_bytes = _FULL_SIZE_UPLOADS * self._limits.description_bytes
            if len(others) >= _MOST_UPLOADS or sum(others) + len(source) > most_bytes:
                raise Busy(
                    f"An account's uploads are limited to {_MOST_UPLOADS}, and to {_FULL_SIZE_UPLOADS} times [limits] "
                    "description_bytes. Remove one first."
                )
            last = (
                before.by_key[key].row if key in before.by_key else UploadRow(str(uuid.uuid4()), caller.id, "", b"", 0)
            )
            row = last._replace(name=name, source=source, revision=last.revision + 1, damaged=False)
            old_sizes = self._sizes.get(row.id, [])
            sizes = [*old_sizes, len(source)][-_KEPT_REVISIONS:]
            check_stored(self._stored[caller.id], sum(sizes) - sum(old_sizes))

            def link() -> tuple[AccountUploads, list[str]]:
                after, broken = before.changed(caller, key, Upload.of(row))
                workflow = after.get(caller, key)
                assert isinstance(workflow, Workflow)
                return after, [*map(str, workflow.warnings()), *map(_breakage, broken)]

            after, warnings = await in_thread(link)
            answer = orjson.dumps({"id": row.id, "name": name, "revision": row.revision, "warnings": warnings})
            await self._table.save_upload(row, time.time(), _KEPT_REVISIONS, make_record and make_record(answer))
            self._count(row, sizes)
            self._by_account[caller.id] = after
        await asyncio.sleep(self.settle_seconds)
        return answer

    async def revisions(self, caller: Caller, name: str) -> list[Revision]:
        return await self._table.revisions(self._own(caller, name).id)

    async def restore(self, caller: Caller, name: str, revision: int, make_record: RecordFactory | None) -> bytes:
        """Uploads an earlier revision again, as the next one."""
        row = self._own(caller, name)
        return await self.upload(caller, row.name, await self._source(row, revision), make_record)

    async def remove(self, caller: Caller, name: str) -> list[str]:
        """Removes an upload with all its revisions, and returns a warning for each upload that this breaks."""
        return await self._tasks.shield(self._remove(caller, name))

    async def _remove(self, caller: Caller, name: str) -> list[str]:
        async with self._changing[caller.id]:
            row = self._own(caller, name, "Only the operator removes shared workflows.")
            after, broken = await in_thread(self._by_account[caller.id].changed, caller, fold(row.name), None)
            await self._delete(row)
            self._by_account[caller.id] = after
        await asyncio.sleep(self.settle_seconds)
        return list(map(_breakage, broken))

    def accounts(self) -> set[str]:
        return set(self._by_account)

    async def remove_all(self, account: str) -> None:
        async with self._changing[account]:
            await asyncio.gather(*(self._delete(each.row) for each in self._by_account[account].by_key.values()))
            del self._by_account[account]

    async def _delete(self, row: UploadRow) -> None:
        await self._table.delete_upload(row)
        self._count(row, [])

    def _count(self, row: UploadRow, sizes: list[int]) -> None:
        """Charges the account for these revisions of an upload, in place of those that it had."""
        self._stored[row.account].used += sum(sizes) - sum(self._sizes.pop(row.id, ()))
        if sizes:
            self._sizes[row.id] = sizes

    def _own(self, caller: Caller, name: str, otherwise: str = "Only uploads have revisions.") -> UploadRow:
        upload = self._by_account.get(caller.id, self._no_uploads).find(name)
        if upload is None:
            raise NotFound(f"This account has no upload {quote(name)}. {otherwise}")
        return upload.row

    async def _source(self, row: UploadRow, revision: int) -> bytes:
        source = await self._table.source(row.id, revision) if 0 < revision <= row.revision else None
        if source is None:
            first = max(row.revision - _KEPT_REVISIONS + 1, 1)
            raise NotFound(f"{quote(row.name)} has no revision {revision}. It has {first} to {row.revision}.")
        return source

    def _too_large(self) -> TooLarge:
        return TooLarge(f"The description is over [limits] description_bytes ({self._limits.description_bytes}).")

    def _shared(self, caller: Caller, uploads: AccountUploads) -> list[str]:
        """Returns the names of the shared workflows that the caller may use, and that no upload hides."""
        return [
            name for name in self._catalogue.names(None) if caller.may_use(name) and fold(name) not in uploads.by_key
        ]


def _breakage(broken: Broken) -> str:
    return f"This breaks the upload {broken.name!r}. {broken.faults[0]}"


def _mentions(graph: Graph, words: set[str]) -> bool:
    ports = [f"{each.name} {each.type} {each.media or ''}" for each in (*graph.inputs, *graph.outputs)]
    text = fold(" ".join([graph.name, graph.summary, *ports]))
    return all(word in text for word in words)
