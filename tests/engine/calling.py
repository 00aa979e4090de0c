"""Calls modules through the real engine, with no server."""

import asyncio

from describing import linked

from aifu_server.engine.calls.module import Module
from aifu_server.engine.dataflow.exchange import Exchange, InstanceContext
from aifu_server.engine.dataflow.plan import Plan
from aifu_server.engine.loading.inspection import inspect_module
from aifu_server.engine.loading.options import options_for
from aifu_server.model.descriptions import read_description
from aifu_server.settings import ModuleSettings


class _LastOutput:
    def __init__(self, items, reading):
        self.items, self.reading = items, reading

    async def send(self, port, value):
        await self.reading.wait()
        self.items.append(value)

    def finish(self, port, result):
        self.result = result


class Caller:
    """Runs exchanges through modules in a row, each of which has one input and one output."""

    def __init__(self, runtime, *codes):
        specs = list(map(inspect_module, codes))
        self.modules = [Module(runtime, spec, None, options_for(spec, ModuleSettings())) for spec in specs]
        self.items = []
        """What a streaming output has given."""
        self.reading = asyncio.Event()
        """A stream is not read while this is clear."""
        self.reading.set()
        self.module = self.modules[0]
        signatures = [spec.signature for spec in specs]
        sources = ["In", *(f"{each.name}.Output" for each in signatures)]
        targets = [*(f"{each.name}.{each.inputs[0].name}" for each in signatures), "Out"]
        channels = [f"{source} -> {target}" for source, target in zip(sources, targets, strict=True)]
        description = read_description(f"channels = {channels}".encode(), file_name="row.toml").renamed("row")
        self.instance = InstanceContext("test", counts=True)
        self._plan = Plan(linked(description, *signatures), self.modules, 1000)

    def start(self, value, instance=None):
        """Returns a task whose result is the output or the error."""

        async def run():
            sink = _LastOutput(self.items, self.reading)
            await Exchange(self._plan, instance or self.instance, [value], sink).run()
            return sink.result

        return asyncio.create_task(run())
