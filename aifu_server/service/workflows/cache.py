"""Links the stored versions of workflows to today's modules, for the instances and jobs that run them."""

from collections.abc import Sequence
from typing import NamedTuple

from aifu_server.concurrency.offload import in_thread
from aifu_server.db.workflows import WorkflowTable
from aifu_server.engine.dataflow.plan import Plan
from aifu_server.model.errors import Damaged, NotFound, Refused
from aifu_server.model.graph import Port
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.service.workflows.modules import Modules
from aifu_server.service.workflows.version import VersionSnapshot, Workflow

_MOST_CACHED = 256


class Version(NamedTuple):
    """Holds a version's ports, and either its plan or the problem that keeps it from running."""

    inputs: Sequence[Port]
    outputs: Sequence[Port]
    plan: Plan | None
    problem: str = ""
    damaged: bool = False
    """Its stored form is damaged, so not even its ports are known."""

    def in_mode(self, mode: str) -> "Version":
        """Returns the version with the plan that an instance in this mode runs."""
        return self._replace(plan=self.plan.as_continuous) if self.plan and mode == "continuous" else self


class Versions:
    """Caches the versions that were used last."""

    def __init__(self, table: WorkflowTable, catalogue: Catalogue, modules: Modules) -> None:
        self._table = table
        self._catalogue = catalogue
        self._modules = modules
        self._cached: dict[str, Version] = {}

    def of(self, workflow: Workflow) -> Version:
        """Returns the version that a workflow has now."""
        return self._cache(workflow.version, self._planned(workflow))

    async def get(self, name: str) -> Version:
        """Returns a stored version."""
        if name in self._cached:
            return self._cache(name, self._cached[name])
        try:
            snapshot = VersionSnapshot(await self._table.snapshot(name))
        except Damaged as error:
            return Version((), (), None, error.detail, damaged=True)
        try:
            version = self._planned(await in_thread(snapshot.link, self._catalogue.module))
        except (Refused, NotFound) as error:
            version = Version(snapshot.inputs, snapshot.outputs, None, error.detail)
        return self._cache(name, version)

    def _planned(self, workflow: Workflow) -> Version:
        return Version(workflow.graph.inputs, workflow.graph.outputs, self._modules.plan(workflow))

    def _cache(self, name: str, version: Version) -> Version:
        self._cached.pop(name, None)
        self._cached[name] = version
        if len(self._cached) > _MOST_CACHED:
            del self._cached[next(iter(self._cached))]
        return version
