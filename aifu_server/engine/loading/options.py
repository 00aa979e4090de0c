"""Works out how a module runs, from `[modules.NAME]`, then `@aim`, then the defaults."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from aifu_server.authoring import Runs
from aifu_server.engine.loading.spec import ModuleSpec
from aifu_server.model.errors import Misconfigured
from aifu_server.settings import ModuleSettings


@dataclass(frozen=True)
class Options:
    """Says where a module runs, how many calls at once, for how long, and with which settings."""

    runs: Runs
    replicas: int
    timeout: float
    batch: int | None
    settings: Mapping[str, Any]
    needs: Mapping[str, float]
    """What each replica reserves on a cluster, by Ray's names for resources."""


def options_for(spec: ModuleSpec, settings: ModuleSettings) -> Options:
    declared = spec.declaration
    if settings.batch and not spec.batched:
        raise Misconfigured(
            f"[modules.{spec.signature.name}] batch is set, but that module takes one item at a time. "
            "A batching module takes and returns lists, and says @aim(batch=…)."
        )
    runs = settings.runs or declared.runs or ("loop" if spec.is_async else "thread")
    replicas = settings.replicas or declared.replicas or (1 if spec.batched or runs in ("process", "ray") else 32)
    timeout = settings.timeout or declared.timeout or 300
    return Options(runs, replicas, timeout, settings.batch or declared.batch, settings.settings, _needs(settings))


def _needs(settings: ModuleSettings) -> dict[str, float]:
    named = {"CPU": settings.cpus, "GPU": settings.gpus}
    return settings.resources | {name: amount for name, amount in named.items() if amount is not None}
