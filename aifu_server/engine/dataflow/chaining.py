"""Lets one pool thread run consecutive thread modules, which saves a trip through the event loop for each.

This is the only place where a pool thread changes an exchange. That needs no lock, for two reasons:
- The task of the chain's branch waits until the thread hands back, and other branches write other cells and labels.
- No other branch waits for a value from inside a chain, so the thread never has to wake a task.
"""

from collections.abc import Container, Sequence

from aifu_server.engine.calls.arguments import Outcome
from aifu_server.engine.calls.call import Call
from aifu_server.engine.calls.placements.thread import InThreads, run_in_this_thread
from aifu_server.engine.dataflow.exchange import Exchange, Step
from aifu_server.engine.dataflow.steps import CallStep, await_first
from aifu_server.model.errors import AifuError, Unavailable


def chain_threads(branch: Sequence[Step], awaited: Container[Step]) -> list[Step]:
    """Returns the branch with consecutive thread modules joined. Other branches wait for the steps in `awaited`."""
    steps: list[Step] = []
    chain: list[CallStep] = []
    for step in branch:
        if not (isinstance(step, CallStep) and _runs_in_a_thread(step)):
            chain = []
            steps.append(step)
        elif chain and chain[-1] not in awaited and not step.awaited:
            chain.append(step)
            steps[-1] = ChainStep(chain)
        else:
            chain = [step]
            steps.append(step)
    return steps


def _runs_in_a_thread(step: CallStep) -> bool:
    module = step.node.module
    return isinstance(module.placement, InThreads) and not (module.options.batch or module.options.retries)


class ChainStep:
    """Runs several `CallStep`s in order, as many of them as possible in one visit to a pool thread."""

    def __init__(self, steps: Sequence[CallStep]) -> None:
        self._steps = steps

    async def run(self, exchange: Exchange) -> None:
        steps = self._steps
        for edges in steps[0].awaited:
            await await_first(exchange, edges)
        cursor = _Cursor(steps, exchange)
        while cursor.position < len(steps):
            step = steps[cursor.position]
            call = step.prepare(exchange)
            if isinstance(call, Call):
                call.continuation = cursor.run_rest
                outcome = await step.node.module.call(call)
                if type(outcome) is Unavailable:
                    outcome = await step.node.after_outage(exchange, call, outcome)
                steps[cursor.position].store(exchange, outcome)  # the thread may have moved the cursor
            else:
                step.skip(exchange, call)
            cursor.position += 1


class _Cursor:
    """Says which step of a chain one exchange is at."""

    __slots__ = ("_exchange", "_steps", "position")

    def __init__(self, steps: Sequence[CallStep], exchange: Exchange) -> None:
        self._steps = steps
        self._exchange = exchange
        self.position = 0

    def run_rest(self, call: Call, outcome: Outcome | None) -> Outcome | None:
        """Runs the next steps in this pool thread, up to the first that would have to wait, be skipped or fail.

        Returns the outcome of the step at `position`, or None if the watchdog has already delivered its timeout.
        """
        exchange, steps, events = self._exchange, self._steps, call.events
        last = len(steps) - 1
        while outcome is not None and self.position < last:
            if isinstance(outcome, AifuError) or exchange.paused or exchange.cancelled or call.withdrawn:
                break
            steps[self.position].store(exchange, outcome)
            step = steps[self.position + 1]
            prepared, module = step.prepare(exchange), step.node.module
            if not isinstance(prepared, Call) or module.placement.trouble():
                break
            if (slot := module.slots.try_acquire(None, exchange.account)) is None:
                break
            self.position += 1
            call = prepared
            call.events = events
            call.begin(module.placement, slot)
            outcome = run_in_this_thread(call)
        return outcome
