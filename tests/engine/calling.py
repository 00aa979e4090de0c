"""Calls modules through the real engine, with no server."""

import asyncio

from aifu_server.engine.calls.module import Module
from aifu_server.engine.dataflow.exchange import Exchange, InstanceContext
from aifu_server.engine.dataflow.plan import Plan
from aifu_server.engine.loading.inspection import inspect_module
from aifu_server.engine.loading.options import options_for
from aifu_server.model.linking import alone
from aifu_server.settings import ModuleSettings


class _LastOutput:
    def finish(self, port, result):
        self.result = result


class Caller:
    """Runs exchanges of one module that has one input and one output."""

    def __init__(self, runtime, code):
        spec = inspect_module(code)
        self.module = Module(runtime, spec, None, options_for(spec, ModuleSettings()))
        self.instance = InstanceContext("test", counts=True)
        self._plan = Plan(alone(spec.signature), [self.module], 1000)

    def start(self, value, instance=None):
        """Returns a task whose result is the output or the error."""

        async def run():
            sink = _LastOutput()
            await Exchange(self._plan, instance or self.instance, [value], sink).run()
            return sink.result

        return asyncio.create_task(run())
