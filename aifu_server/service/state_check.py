"""Tries a home's stored work on the code that is in its store now, before a deploy."""

from collections import Counter
from collections.abc import AsyncIterator
from typing import NamedTuple

import orjson

from aifu_server.concurrency.tasks import Tasks
from aifu_server.db.database import Database, open_for_reading
from aifu_server.home import Home
from aifu_server.model.errors import NotFound, Refused
from aifu_server.security.caller import Caller
from aifu_server.security.outbound import Outbound
from aifu_server.service.restoring import restore_state
from aifu_server.service.usage import StoredBytes
from aifu_server.service.workflows.cache import Versions
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.service.workflows.modules import Modules
from aifu_server.service.workflows.uploads import Workflows
from aifu_server.settings import Settings

_PAGE = 1000


class Finding(NamedTuple):
    """Says how one kind of stored work of one workflow would fare."""

    kind: str
    """`instance`, `session` or `job`."""
    workflow: str
    problem: str | None
    """Why it could not go on, or None if it could."""


async def check_state(home: Home, settings: Settings, catalogue: Catalogue) -> Counter[Finding]:
    """Counts the stored work by how it would fare. A server may be running."""
    tasks = Tasks()
    modules = Modules(tasks, settings, catalogue)
    try:
        async with open_for_reading(home.data(), settings.state) as database:
            versions = Versions(database.workflows, catalogue, modules)
            workflows = Workflows(
                tasks, catalogue, database.workflows, Outbound(settings.outbound), settings.limits, StoredBytes(0)
            )
            await workflows.load()
            parts = _instances(database, versions), _sessions(database, versions, workflows), _jobs(database, versions)
            return Counter([finding for part in parts async for finding in part])
    finally:
        await modules.close()
        await tasks.close()


async def _instances(database: Database, versions: Versions) -> AsyncIterator[Finding]:
    for row in await database.instances.unstopped():
        if row.status.live and (options := orjson.loads(row.options))["durable"]:
            version = (await versions.get(row.version)).in_mode(options["mode"])
            restored = restore_state(version, await database.messages.saved_state(row.id))
            yield Finding("instance", row.name, restored.problem)


async def _sessions(database: Database, versions: Versions, workflows: Workflows) -> AsyncIterator[Finding]:
    for account, _, _ in await database.sessions.totals():
        after = "", ""
        while rows := await database.sessions.page(account, after, _PAGE):
            after = rows[-1].name, rows[-1].key
            for row in rows:
                try:
                    version = versions.of(await workflows.get(Caller(account, "", frozenset(), None), row.workflow))
                except (NotFound, Refused) as error:
                    yield Finding("session", row.workflow, error.detail)
                else:
                    restored = restore_state(version, await database.messages.saved_state(row.id))
                    yield Finding("session", row.workflow, restored.problem)


async def _jobs(database: Database, versions: Versions) -> AsyncIterator[Finding]:
    for version, workflow, count in await database.jobs.unfinished_by_version():
        finding = Finding("job", workflow, (await versions.get(version)).problem or None)
        for _ in range(count):
            yield finding
