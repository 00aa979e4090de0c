"""Runs the `warm` function of a module that runs in the server's own process."""

import logging

from aifu_server.engine.calls.placements.base import Placement

_FIRST_BACKOFF_SECONDS = 0.5
_LONGEST_BACKOFF_SECONDS = 30

log = logging.getLogger("aifu.engine")


def start_warming(placement: Placement) -> None:
    """Holds the module's calls back until its `warm` function has returned, or has failed for the first time."""
    module = placement.module
    if module.spec.declaration.warm:
        placement.cold = set(range(module.options.replicas))
        module.slots.disable(frozenset(placement.cold))
        module.runtime.tasks.spawn(_warm(placement))


async def _warm(placement: Placement) -> None:
    """Tries until it works. A load that is late cannot be killed, so it counts as failing until it returns."""
    module, clock = placement.module, placement.runtime.tasks.clock

    def report(why: str | None) -> None:
        placement.start_error = why
        module.slots.disable(frozenset())

    def late() -> None:
        log.error("Module %s cannot run. %s", module.name, module.load_timeout_message())
        report(module.load_timeout_message())

    backoff = _FIRST_BACKOFF_SECONDS
    while True:
        timer = clock.call_later(module.options.load_timeout, late)
        try:
            report(await _attempt(placement))
        finally:
            timer.cancel()
        if placement.start_error is None:
            placement.cold.clear()
            return
        await clock.sleep(backoff)
        backoff = min(2 * backoff, _LONGEST_BACKOFF_SECONDS)


async def _attempt(placement: Placement) -> str | None:
    module, runtime = placement.module, placement.runtime
    if module.invoker.warm_is_async and module.options.runs == "loop":
        return await module.invoker.warm()  # what it makes may belong to this loop
    done = runtime.loop.create_future()

    def deliver(why: str | None) -> None:
        if not done.cancelled():
            done.set_result(why)

    runtime.pool.submit(lambda: runtime.mailbox.post(deliver, module.invoker.warm_blocking()))
    return await done  # type: ignore[no-any-return]
