"""The catalogue's modules, brought to life on one runtime."""

import asyncio

from aifu_server.engine.calls.module import Module
from aifu_server.engine.calls.runtime import Runtime
from aifu_server.engine.dataflow.plan import Plan
from aifu_server.model.names import fold
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.service.workflows.version import Workflow


class Modules:
    def __init__(self, runtime: Runtime, catalogue: Catalogue) -> None:
        self._runtime = runtime
        self.by_key = {
            key: Module(runtime, spec, origin, catalogue.options[key])
            for key, (spec, origin) in catalogue.store.found.items()
        }

    def plan(self, workflow: Workflow) -> Plan:
        if workflow.plan is None:
            modules = [self.by_key[fold(node.signature.name)] for node in workflow.graph.nodes]
            workflow.plan = Plan(workflow.graph, modules, self._runtime.settings.limits.queue_bytes)
        return workflow.plan

    def troubles(self) -> dict[str, str]:
        """The modules that cannot run at present, and why."""
        return {each.name: trouble for each in self.by_key.values() if (trouble := each.trouble())}

    async def close(self) -> None:
        await asyncio.gather(*(module.close() for module in self.by_key.values()))
