"""Defines where the outputs of an exchange go."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from aifu_server.model.codec import unsendable
from aifu_server.model.datatypes.walk import footprint
from aifu_server.model.errors import AifuError, Malformed, TooLarge
from aifu_server.model.graph import Port
from aifu_server.model.traces import Trace

Render = Callable[[Port, Any], Any]
"""Turns a plain value into the form that the caller wants. It may raise `Malformed`."""

OnProgress = Callable[[float, bool], None]
"""Gets the fraction of an exchange that is done, and whether a module said so or only ended. Any thread may call it."""


class Rendered(NamedTuple):
    """Holds an output that a sink's `render` has made ready, for its `finish`."""

    value: Any


class Sink(Protocol):
    """Takes an exchange's outputs. Both methods raise `AifuError` for a value that they cannot take.

    A sink may also have `render(port, value)`, which is then called in a thread for a value with many parts.
    """

    async def send(self, port: int, value: Any) -> None:
        """Takes one item of a streaming port. Waiting here holds the producer back."""

    def finish(self, port: int, result: Any) -> None:
        """Takes a port's value, its error, or None if it has no further message. It is called once for each port."""


def rendered(render: Render, port: Port, value: Any) -> Any:
    """Renders an output. A value that does not fit the form is the module's fault, and raises `ModuleFailed`."""
    if type(value) is Rendered:
        return value.value
    try:
        return render(port, value)
    except Malformed as error:
        raise unsendable(port, error) from None


class Collector:
    """Keeps the outputs by port name: a list for a streaming port, and nothing for a skipped one."""

    trace: Trace | None = None
    """Any sink may have this, to get the trace of its exchange."""

    def __init__(self, ports: Sequence[Port | None], render: Render, most_bytes: int) -> None:
        """A port that is None is left out. `most_bytes` limits the streams together."""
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
        self.outputs.setdefault(target.name, []).append(rendered(self._render, target, value))

    def render(self, port: int, value: Any) -> Any:
        return (target := self._ports[port]) and rendered(self._render, target, value)

    def finish(self, port: int, result: Any) -> None:
        target = self._ports[port]
        if target is not None and result is not None and not isinstance(result, AifuError):
            self.outputs[target.name] = rendered(self._render, target, result)
