"""Runs a module's code: on the loop, in threads, in processes or on Ray. Each way is a subclass of `Placement`."""

import pkgutil

from aifu_server.engine.calls.base import BaseModule
from aifu_server.engine.calls.placements.base import Placement

_CLASSES = {
    "loop": "loop:OnLoop",
    "thread": "thread:InThreads",
    "process": "process.placement:InProcesses",
    "ray": "ray.placement:OnRay",
}


def place(module: BaseModule) -> Placement:
    """Imports and makes the placement that the module's option `runs` names."""
    placement: Placement = pkgutil.resolve_name(f"{__name__}.{_CLASSES[module.options.runs]}")(module)
    return placement
