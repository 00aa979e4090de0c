"""Finds the workflows that an account can use: its own uploads, over the shared ones that its agreement allows."""

import asyncio
import uuid
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field

from aifu_server.concurrency.tasks import Tasks
from aifu_server.db.workflows import UploadRow, WorkflowTable
from aifu_server.model.errors import Busy, Malformed, NotFound, Refused, TooLarge
from aifu_server.model.graph import Graph, Signature
from aifu_server.model.names import fold, quote
from aifu_server.security.caller import Caller
from aifu_server.security.outbound import Outbound
from aifu_server.service.workflows.catalogue import Catalogue, unknown_workflow
from aifu_server.service.workflows.version import DescriptionSource, Workflow, link_text
from aifu_server.settings import Limits

_LONGEST_NAME = 128
_MOST_WORDS = 32
_MOST_UPLOADS = 1000
_FULL_SIZE_UPLOADS = 16
"""Uploads are kept in memory, so an account's may add up to this many times `description_bytes`."""


@dataclass
class _AccountUploads:
    """Holds one account's uploads, by folded name."""

    texts: dict[str, DescriptionSource] = field(default_factory=dict)
    ids: dict[str, str] = field(default_factory=dict)
    linked: dict[tuple[str, tuple[str, ...] | None], Workflow] = field(default_factory=dict)
    changing: asyncio.Lock = field(default_factory=asyncio.Lock)


class Workflows:
    """Finds workflows for a caller, and adds and removes its uploads."""

    def __init__(
        self, tasks: Tasks, catalogue: Catalogue, table: WorkflowTable, outbound: Outbound, limits: Limits
    ) -> None:
        self._tasks = tasks
        self._catalogue = catalogue
        self._table = table
        self._outbound = outbound
        self._limits = limits
        self._by_account: defaultdict[str, _AccountUploads] = defaultdict(_AccountUploads)

    async def load(self) -> None:
        for row in await self._table.uploads():
            uploads = self._by_account[row.account]
            uploads.texts[fold(row.name)] = DescriptionSource(row.name, row.source, uploaded=True)
            uploads.ids[fold(row.name)] = row.id

    async def get(self, caller: Caller, name: str) -> Workflow:
        """Finds a workflow by name or upload id. Raises `NotFound`, or `Refused` for an upload that no longer links."""
        key = fold(name)
        uploads = self._by_account.get(caller.id)
        if uploads is not None and key in uploads.texts:
            return await self._linked(caller, uploads, key)
        workflow = self._catalogue.workflows.get(key)
        if workflow is not None and caller.may_use(workflow.name):
            return workflow
        for key, upload in uploads.ids.items() if uploads else ():
            if upload == name:
                return await self.get(caller, key)
        missing = self._catalogue.missing if caller.may_use(name) else unknown_workflow
        raise missing(name, self._names(caller))

    async def search(self, caller: Caller, query: str) -> list[Workflow]:
        """Returns those that have each word of the query in their name, their summary, or a port's name or type."""
        words = set(fold(query).split())
        if len(words) > _MOST_WORDS:
            raise Malformed(f"A search takes at most {_MOST_WORDS} words. Use fewer.")
        usable = []
        for name in sorted(self._names(caller), key=fold):
            with suppress(Refused, NotFound):
                usable.append(await self.get(caller, name))
        return await asyncio.to_thread(lambda: [each for each in usable if _mentions(each.graph, words)])

    async def fetch(self, url: str) -> bytes:
        try:
            return (await self._outbound.fetch(url, limit=self._limits.description_bytes)).body
        except TooLarge:
            raise self._too_large() from None

    async def upload(self, caller: Caller, name: str, source: bytes) -> str:
        """Stores an upload and returns its id, which a new version keeps. A refused upload changes nothing."""
        if not fold(name).strip(" .") or len(name) > _LONGEST_NAME or "/" in name or not name.isprintable():
            raise Refused(f"A workflow's name is 1 to {_LONGEST_NAME} printable characters, without '/'.")
        if len(source) > self._limits.description_bytes:
            raise self._too_large()
        return await self._tasks.shield(self._upload(caller, name, source))

    async def _upload(self, caller: Caller, name: str, source: bytes) -> str:
        key, text, uploads = fold(name), DescriptionSource(name, source, uploaded=True), self._by_account[caller.id]
        async with uploads.changing:
            others = [len(each.source) for other, each in uploads.texts.items() if other != key]
            most_bytes = min(_FULL_SIZE_UPLOADS * self._limits.description_bytes, self._limits.stored_bytes)
            if len(others) >= _MOST_UPLOADS or sum(others) + len(source) > most_bytes:
                raise Busy(
                    f"An account's uploads are limited to {_MOST_UPLOADS}, to {_FULL_SIZE_UPLOADS} times [limits] "
                    "description_bytes and to stored_bytes. Remove one first."
                )
            workflow = await asyncio.to_thread(self._link, caller, {**uploads.texts, key: text}, text)
            upload = uploads.ids.get(key) or str(uuid.uuid4())
            await self._table.save_upload(UploadRow(upload, caller.id, name, source))
            uploads.texts[key], uploads.ids[key] = text, upload
            uploads.linked = {(key, caller.workflows): workflow}
        return upload

    async def remove(self, account: str, name: str) -> None:
        """Removes an upload, by its name or its id. Instances that run it go on."""
        await self._tasks.shield(self._remove(account, name))

    async def _remove(self, account: str, name: str) -> None:
        uploads = self._by_account[account]
        async with uploads.changing:
            key = next((key for key in uploads.texts if key == fold(name) or uploads.ids[key] == name), None)
            if key is None:
                raise NotFound(f"This account has no upload {quote(name)}. Only the operator removes shared workflows.")
            await self._table.delete_upload(account, uploads.ids[key])
            del uploads.texts[key], uploads.ids[key]
            uploads.linked = {}

    def accounts(self) -> set[str]:
        return set(self._by_account)

    async def remove_all(self, account: str) -> None:
        for key in list(self._by_account[account].texts):
            await self.remove(account, key)
        del self._by_account[account]

    def _too_large(self) -> TooLarge:
        return TooLarge(f"The description is over [limits] description_bytes ({self._limits.description_bytes}).")

    def _names(self, caller: Caller) -> list[str]:
        own = self._by_account[caller.id].texts if caller.id in self._by_account else {}
        shared = (name for name in self._catalogue.names(None) if caller.may_use(name) and fold(name) not in own)
        return [*(text.name for text in own.values()), *shared]

    async def _linked(self, caller: Caller, uploads: _AccountUploads, key: str) -> Workflow:
        linked = uploads.linked  # an upload meanwhile replaces it, and so discards this result
        if (key, caller.workflows) not in linked:
            texts = dict(uploads.texts)
            linked[key, caller.workflows] = await asyncio.to_thread(self._link, caller, texts, texts[key])
        return linked[key, caller.workflows]

    def _link(self, caller: Caller, own: dict[str, DescriptionSource], text: DescriptionSource) -> Workflow:
        catalogue = self._catalogue

        def find(name: str, within: DescriptionSource) -> Signature | DescriptionSource | None:
            if not within.uploaded:
                return catalogue.find(name, within)
            if own.get(fold(name), within) is not within:
                return own[fold(name)]
            return catalogue.find(name, within) if caller.may_use(name) else None

        def names(within: DescriptionSource) -> list[str]:
            others = (each.name for each in own.values() if each is not within)
            return [*others, *filter(caller.may_use, catalogue.names(within))]

        return link_text(text, find, names)


def _mentions(graph: Graph, words: set[str]) -> bool:
    ports = [f"{each.name} {each.type} {each.media or ''}" for each in (*graph.inputs, *graph.outputs)]
    text = fold(" ".join([graph.name, graph.summary, *ports]))
    return all(word in text for word in words)
