"""Tries a failed call again, for a module that has `retries`."""

import random
from collections.abc import Awaitable, Callable

from aifu_server.engine.calls.arguments import Outcome
from aifu_server.engine.calls.base import BaseModule
from aifu_server.engine.calls.call import Call
from aifu_server.model.errors import ModuleFailed, Unavailable

_FIRST_BACKOFF_SECONDS = 0.2
_LONGEST_BACKOFF_SECONDS = 10


class Retrier:
    """Repeats a call with the same inputs and state. Each attempt waits for a slot and has the whole timeout."""

    def __init__(self, module: BaseModule, attempt: Callable[[Call], Awaitable[Outcome]]) -> None:
        self.waiting = 0
        """How many calls are between two attempts."""
        self._module = module
        self._attempt = attempt

    async def call(self, call: Call) -> Outcome:
        backoff = _FIRST_BACKOFF_SECONDS
        for _ in range(self._module.options.retries):
            attempt = call.copy()
            outcome = await self._attempt(attempt)
            call.stopped = attempt.stopped
            failed = isinstance(outcome, ModuleFailed | Unavailable) and not outcome.extra.get("state_lost")
            if not failed or (call.streams is not None and call.streams.begun):
                return outcome
            self.waiting += 1
            try:
                await self._module.runtime.tasks.clock.sleep(random.uniform(backoff / 2, backoff))
            finally:
                self.waiting -= 1
            backoff = min(2 * backoff, _LONGEST_BACKOFF_SECONDS)
        return await self._attempt(call)
