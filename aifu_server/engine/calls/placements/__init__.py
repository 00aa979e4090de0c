"""Where a module's code runs. To add a placement, subclass `Placement` or `Elsewhere` and name it here."""

import pkgutil
from typing import TYPE_CHECKING

from aifu_server.engine.calls.placements.base import Placement

if TYPE_CHECKING:
    from aifu_server.engine.calls.module import Module

_CLASSES = {
    "loop": "loop:OnLoop",
    "thread": "thread:InThreads",
    "process": "process.placement:InProcesses",
    "ray": "ray:OnRay",
}


def place(module: "Module") -> Placement:
    placement: Placement = pkgutil.resolve_name(f"{__name__}.{_CLASSES[module.options.runs]}")(module)
    return placement
