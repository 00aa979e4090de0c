"""Runs modules that a test defines through the real engine."""

import asyncio

from describing import linked

from aifu_server import aim
from aifu_server.engine.loading.inspection import inspect_module
from aifu_server.engine.loading.options import options_for
from aifu_server.model.descriptions import read_description
from aifu_server.model.names import fold
from aifu_server.model.sinks import Collector
from aifu_server.service.local import LocalInstance, LocalWorkflow
from aifu_server.settings import ModuleSettings, Settings


def run(channels, *codes, **inputs):
    specs = list(map(inspect_module, codes))
    description = read_description(f"channels = {channels}".encode(), file_name="a.toml").renamed("a")
    graph = linked(description, *(spec.signature for spec in specs))
    modules = {fold(spec.signature.name): (spec, None, options_for(spec, ModuleSettings())) for spec in specs}

    async def exchange():
        instance = LocalInstance(LocalWorkflow(graph, modules, Settings()))
        sink = Collector(graph.outputs, lambda port, value: port.type.to_json(value), 10**6)
        try:
            await instance.exchange({port: port.from_json(inputs[port.name]) for port in graph.inputs}, sink)
        finally:
            await instance.aclose()
        return sink.outputs

    return asyncio.run(exchange())


def passed(value, given, taken):
    """Returns what a module annotated `taken` gets from one annotated `given`."""
    arrived = []

    @aim
    def give(start: int) -> given:
        return value

    @aim
    def take(value: taken) -> int:
        arrived.append(value)
        return 0

    run(["In -> give.start", "give.Output -> take.value", "take.Output -> Out"], give, take, In=0)
    return arrived[0]
