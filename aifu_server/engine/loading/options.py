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
    load_timeout: float
    retries: int
    fan_out: int
    """How many items of one stream may be in the module at once."""


def options_for(spec: ModuleSpec, settings: ModuleSettings) -> Options:
    declared = spec.declaration
    if settings.batch and not spec.batched:
        raise Misconfigured(
            f"[modules.{spec.signature.name}] batch is set, but that module takes one item at a time. "
            "A batching module takes and returns lists, and says @aim(batch=…)."
        )
    if settings.gpus and settings.gpus > 1 and not settings.gpus.is_integer():
        raise Misconfigured(
            f"[modules.{spec.signature.name}] gpus is {settings.gpus}. Ray gives a part of one GPU, or whole ones."
        )
    runs = settings.runs or declared.runs or ("loop" if spec.is_async else "thread")
    replicas = settings.replicas or declared.replicas or (1 if spec.batched or runs in ("process", "ray") else 32)
    timeout = settings.timeout or declared.timeout or 300
    batch = settings.batch or declared.batch
    stated = replicas if (settings.replicas or declared.replicas) and not spec.is_class else 1
    return Options(
        runs,
        replicas,
        timeout,
        batch,
        settings.settings,
        _needs(settings),
        load_timeout=settings.load_timeout or declared.load_timeout or 600,
        retries=(declared.retries or 0) if settings.retries is None else settings.retries,
        fan_out=batch * (replicas + 1) if batch else stated,  # one more batch fills while the others run
    )


def _needs(settings: ModuleSettings) -> dict[str, float]:
    named = {"CPU": settings.cpus, "GPU": settings.gpus}
    return settings.resources | {name: amount for name, amount in named.items() if amount is not None}
