"""Holds the part of a module that does not depend on where it runs."""

from dataclasses import replace

from aifu_server.engine.calls.invoker import Invoker
from aifu_server.engine.calls.runtime import Runtime
from aifu_server.engine.calls.slots import Slots
from aifu_server.engine.calls.stats import CallStats
from aifu_server.engine.loading.options import Options
from aifu_server.engine.loading.spec import ModuleSpec
from aifu_server.engine.loading.store import Origin
from aifu_server.secret_settings import read_secrets


class BaseModule:
    """Gives calls and placements a module's code, options, slots and counters. `Module` adds the placement."""

    def __init__(self, runtime: Runtime, spec: ModuleSpec, origin: Origin | None, options: Options) -> None:
        self.runtime = runtime
        self.spec = spec
        self.origin = origin
        self.options = options = replace(options, settings=read_secrets(options.settings))
        self.name = spec.signature.name
        self.timeout = options.timeout
        self.invoker = Invoker(spec, options.settings)
        self.slots = Slots(options.replicas, runtime.mailbox)
        self.stats = CallStats()

    def load_timeout_message(self) -> str:
        seconds = self.options.load_timeout
        return f"It did not load within {seconds:g} s. To allow more, set [modules.{self.name}] load_timeout."
