"""Where a module's code runs. To add a placement, subclass `Placement` or `Elsewhere` and name it here."""

import importlib
from typing import TYPE_CHECKING

from aifu_server.engine.calls.placements.base import Placement

if TYPE_CHECKING:
    from aifu_server.engine.calls.module import Module

_CLASSES = {"loop": "OnLoop", "thread": "InThreads", "process": "InProcesses", "ray": "OnRay"}


def place(module: "Module") -> Placement:
    runs = module.options.runs
    placement: Placement = getattr(
        importlib.import_module(f"{__name__}.{runs}" + ".placement" * (runs == "process")), _CLASSES[runs]
    )(module)
    return placement
