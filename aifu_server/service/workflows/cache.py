"""The workflows that jobs were submitted to."""

import asyncio
from collections.abc import Sequence
from typing import NamedTuple

from aifu_server.db import records
from aifu_server.db.database import Database
from aifu_server.engine.dataflow.plan import Plan
from aifu_server.model.errors import NotFound, Refused
from aifu_server.model.graph import Port
from aifu_server.service.jobs.scheduler import Pool
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.service.workflows.modules import Modules
from aifu_server.service.workflows.version import VersionSnapshot, Workflow

_REMEMBERED = 256


class Version(NamedTuple):
    inputs: Sequence[Port]
    outputs: Sequence[Port]
    plan: Plan | str
    """Or why it cannot run."""


def pool_of(plan: Plan) -> Pool:
    """Jobs of the same modules share slots: no more than the narrowest can take, so the rest wait in fair turns."""
    widths = {module.name: module.options.replicas * (module.options.batch or 1) for module in plan.modules}
    width = min(widths.values(), default=plan.window)
    further = max(list(widths.values()).count(width) - 1, 0)  # stages as narrow, each with a job to work on
    return Pool(frozenset(widths), width + further)


class Versions:
    def __init__(self, database: Database, catalogue: Catalogue, modules: Modules) -> None:
        self._database = database
        self._catalogue = catalogue
        self._modules = modules
        self._recent: dict[str, Version] = {}

    def note(self, workflow: Workflow) -> Plan:
        plan = self._modules.plan(workflow)
        self._remember(workflow.version, Version(workflow.graph.inputs, workflow.graph.outputs, plan))
        return plan

    async def get(self, name: str) -> Version:
        if name in self._recent:
            return self._remember(name, self._recent[name])
        pin = VersionSnapshot(await records.version(self._database, name))
        plan: Plan | str
        try:
            plan = self._modules.plan(await asyncio.to_thread(pin.link, self._catalogue.module))
        except (Refused, NotFound) as error:
            plan = f"Its workflow no longer fits the store. {error.detail} It is kept until that is mended."
        return self._remember(name, Version(pin.inputs, pin.outputs, plan))

    def _remember(self, name: str, version: Version) -> Version:
        self._recent.pop(name, None)
        self._recent[name] = version
        if len(self._recent) > _REMEMBERED:
            del self._recent[next(iter(self._recent))]
        return version
