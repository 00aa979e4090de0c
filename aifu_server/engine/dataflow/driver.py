"""Exchanges whose caller waits for the result, past any queue."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

from aifu_server.engine.calls.runtime import Runtime
from aifu_server.engine.dataflow.exchange import Exchange, InstanceContext, Sink
from aifu_server.engine.dataflow.plan import Plan
from aifu_server.model.codec import unsendable
from aifu_server.model.datatypes.walk import footprint
from aifu_server.model.errors import AifuError, Malformed, TooLarge
from aifu_server.model.graph import Port

Render = Callable[[Port, Any], Any]
"""Turns a plain value into the form that the caller wants. It may raise `Malformed`."""

_STATELESS = InstanceContext("")
_keys = count()


class Collector:
    """Keeps the outputs by port name: a list for a streaming port, nothing for a skipped one."""

    def __init__(self, ports: Sequence[Port | None], render: Render, most_bytes: int) -> None:
        """A port that is None is left out."""
        self.outputs: dict[str, Any] = {}
        self._ports = ports
        self._render = render
        self._room = most_bytes

    async def send(self, port: int, value: Any) -> None:
        if (target := self._ports[port]) is None:
            return
        self._room -= footprint(value)
        if self._room < 0:
            raise TooLarge(
                f"The stream on port {target.name!r} outgrew [limits] queue_bytes. Read it from an instance's port."
            )
        self.outputs.setdefault(target.name, []).append(self._rendered(target, value))

    def finish(self, port: int, result: Any) -> None:
        target = self._ports[port]
        if target is not None and result is not None and not isinstance(result, AifuError):
            self.outputs[target.name] = self._rendered(target, result)

    def _rendered(self, port: Port, value: Any) -> Any:
        try:
            return self._render(port, value)
        except Malformed as error:
            raise unsendable(port, error) from None


async def run_once(
    runtime: Runtime,
    plan: Plan,
    inputs: Sequence[Any],
    sink: Sink,
    on_progress: Callable[[float], None] | None = None,
) -> None:
    """One exchange with no instance: each class gets a new object. Raises its first failure."""
    environment = InstanceContext(f"once-{next(_keys)}") if plan.stateful else _STATELESS
    exchange = Exchange(plan, environment, inputs, sink)
    if on_progress:
        exchange.on_progress = on_progress
    try:
        await exchange.run()
    finally:
        if plan.has_objects:
            runtime.tasks.spawn(plan.close_objects(environment.key, exchange.saved))
    if exchange.failure is not None:
        raise exchange.failure
