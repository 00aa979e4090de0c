"""Gives the protocols what a client can do with one instance."""

from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from aifu_server.concurrency.cancellation import CancelScopes
from aifu_server.concurrency.offload import in_thread, offload
from aifu_server.engine.instances.instance import Activity, Instance
from aifu_server.engine.instances.readers import Check
from aifu_server.model.bundles import queued_input
from aifu_server.model.datatypes.files import File
from aifu_server.model.descriptions import export
from aifu_server.model.errors import Conflict, NotFound, TooLarge
from aifu_server.model.graph import Graph, Port
from aifu_server.model.lifecycle import Action, State, Status, timestamp
from aifu_server.model.messages import Item
from aifu_server.model.names import quote
from aifu_server.model.sinks import Render, Sink
from aifu_server.service.idempotency import Idempotency, Keyed, RecordFactory
from aifu_server.service.streams import Output, OutputStream, streaming


def describe(controller: str, instance: str, name: str, status: Status, revision: int | None) -> dict[str, Any]:
    """Returns the standard's state object, with the revision if the workflow is an upload."""
    described = {"controller": controller, "id": instance, "name": name, "state": status.state.value}
    more = {"change": timestamp(status.changed), "reason": status.reason, "revision": revision}
    return described | {key: value for key, value in more.items() if value}


@dataclass(slots=True, eq=False)
class RunningInstance:
    """Serves one instance that has not been stopped.

    A `key` is the client's idempotency key. A wait ends with an error when the account's credentials are withdrawn.
    """

    id: str
    name: str
    controller: str
    account: str
    mode: str
    durable: bool
    stateful: bool
    inputs: Sequence[Port]
    outputs: Sequence[Port]
    kept_outputs: Sequence[Port | None]
    """The outputs, with None in the place of each one that the client has left out."""
    _instance: Instance
    _idempotency: Idempotency
    _waits: CancelScopes
    graph: Graph | None = None
    """Is None if its workflow no longer links."""
    revision: int | None = None
    sockets: int = 0
    """The number of open WebSockets."""
    _exchanges: int = 0

    @property
    def status(self) -> Status:
        return self._instance.status

    @property
    def in_use(self) -> bool:
        """Tells whether it has work, or a client who is waiting or connected."""
        return bool(self.sockets or self._exchanges) or self._instance.in_use

    def activity(self) -> Activity:
        return self._instance.activity()

    def describe(self) -> dict[str, Any]:
        """Returns the standard's state object, with aifu's own fields."""
        activity = self.activity()
        described = describe(self.controller, self.id, self.name, self.status, self.revision)
        described |= {"mode": self.mode, "durable": self.durable}
        described["queues"] = {
            "inputs": {port: depth.messages for port, depth in activity.inputs.items() if port},
            "outputs": {port: depth.messages for port, depth in activity.outputs.items()},
            "running": activity.running or activity.uncommitted,
        }
        described["modules"] = {
            label: {"calls": stats.calls, "failures": stats.failures, "seconds": round(stats.seconds, 6)}
            for label, stats in activity.modules.items()
        }
        if self.mode == "continuous":
            described["dropped"] = activity.dropped
        if activity.stopped:
            described["stopped_modules"] = activity.stopped
        if outage := self._instance.outage():
            described.setdefault("reason", outage)
        if activity.blocked_by:
            described["blocked_by"] = activity.blocked_by
        if activity.last_failed:
            described["last_failed"] = activity.last_failed
        return described

    async def description(self, strict: bool = False) -> dict[str, Any]:
        """Returns the description that it runs, whatever has been uploaded since it started."""
        if self.graph is None:
            raise Conflict(f"This instance's workflow cannot be described. {self.status.reason}")
        return await in_thread(export, self.graph, strict)

    async def apply(self, action: Action) -> None:
        """Pauses, resumes or stops it. Returns once that is on disk."""
        await self._instance.apply(action)

    async def send(self, port: Port, data: bytes | File, key: str | None = None) -> None:
        """Queues one message, as `queued_input` makes it. Returns once it is on disk."""
        if key is None:
            await self._instance.send(port, data)
            return

        async def act(make_record: RecordFactory) -> bytes:
            await self._instance.send(port, data, make_record(b"{}"))
            return b"{}"

        await self._idempotency.once(Keyed(self.account, self.id, (self.id, "Input", port.name, key), [data]), act)

    async def queue_exchange(self, values: Sequence[Any], size: int, key: str | None = None) -> bytes:
        """Queues the inputs of one exchange, which took `size` bytes to send. Returns JSON with its number."""
        inputs, answer = await offload(size, partial(self._encode, values)), b'{"exchange":%d}'

        async def act(make_record: RecordFactory | None) -> bytes:
            record = (lambda number: make_record(answer % number)) if make_record else None
            number = await self._instance.send_whole(inputs, record)
            return answer % number

        return await (self._once("Input", key, inputs, act) if key else act(None))

    async def exchange(self, values: Sequence[Any], sink: Sink) -> None:
        """Runs one exchange past the queues, and raises its first failure. Cancelling it cancels the work."""
        with self._waiting():
            await self._instance.exchange(values, sink)

    async def exchange_once(
        self, values: Sequence[Any], size: int, sink: Sink, key: str, form: str, answer: Callable[[], bytes]
    ) -> bytes:
        """Runs an exchange and stores its `answer` with its state, or returns the answer that the key already has.

        `form` names the answer's format, which a repeated request must share.
        """

        async def act(make_record: RecordFactory) -> bytes:
            await self._instance.exchange(values, sink, lambda: make_record(answer()))
            return answer()

        inputs = await offload(size, partial(self._encode, values))
        with self._waiting():
            return await self._once("Exchange", key, inputs | {"": form.encode()}, act)

    def stream(self, values: Sequence[Any], render: Render) -> AbstractAsyncContextManager[OutputStream]:
        """Returns a block in which one exchange's messages can be read as they are made. Leaving it cancels that."""
        return streaming(OutputStream(self.kept_outputs, render, self.stateful), partial(self.exchange, values))

    def stream_once(
        self, values: Sequence[Any], size: int, key: str, render: Callable[[Port, Any], bytes], most_bytes: int
    ) -> AbstractAsyncContextManager[OutputStream]:
        """Does what `stream` does, and stores the rendered messages with the state. A repeat gives them again."""
        kept = bytearray()

        def keep(port: Port, value: Any) -> bytes:
            kept.extend(data := render(port, value))
            if len(kept) > most_bytes:
                raise TooLarge("This stream outgrew [limits] queue_bytes. Without an Idempotency-Key it has no limit.")
            return data

        async def produce(sink: Sink) -> None:
            async def act(make_record: RecordFactory) -> bytes:
                await self._instance.exchange(values, sink, lambda: make_record(bytes(kept)))
                return b""

            inputs = await offload(size, partial(self._encode, values))
            with self._waiting():
                stored = await self._once("Exchange", key, inputs | {"": b"events"}, act, cancellable=True)
            if stored:  # which only a repeat has
                outputs.put(Output(self.outputs[0], stored))

        outputs = OutputStream(self.kept_outputs, keep, self.stateful)
        return streaming(outputs, produce)

    def output(self, index: int) -> Port:
        """Returns an output port for reading. Raises `NotFound` if the client has left it out."""
        if (port := self.kept_outputs[index]) is None:
            name = quote(self.outputs[index].name)
            raise NotFound(f"Output {name} was left out when this instance started. Start one with it among `outputs`.")
        return port

    async def read(
        self, port: Port, *, after: int | None, wait: float | None, keep: bool = False, check: Check | None = None
    ) -> Item | None:
        """Returns the port's next item, or None if none came in time. `Instance.read` explains the options."""
        with self._waits.open(self.account):
            return await self._instance.read(port, after=after, wait=wait, keep=keep, check=check)

    def last_read(self, port: Port) -> int:
        """Returns the sequence number of the last item that was taken from the port."""
        return self._instance.last_read(port)

    def timeout_hint(self) -> str:
        """Tells a client whose read has timed out what to do."""
        if self.status.state is State.PAUSED:
            return "The instance is paused: resume it."
        if missing := self._instance.missing_inputs():
            return f"The next exchange needs input on {', '.join(map(quote, missing))}."
        return self._instance.outage() or "Ask again."

    @contextmanager
    def connected(self) -> Iterator[None]:
        """Counts an open WebSocket, which keeps the controller from expiring."""
        self.sockets += 1
        try:
            yield
        finally:
            self.sockets -= 1

    @contextmanager
    def _waiting(self) -> Iterator[None]:
        self._exchanges += 1
        try:
            with self._waits.open(self.account):
                yield
        finally:
            self._exchanges -= 1

    def _encode(self, values: Sequence[Any]) -> dict[str, bytes | File]:
        pairs = zip(self.inputs, values, strict=True)
        return {port.name: queued_input(port, value) for port, value in pairs if value is not None}

    def _once(
        self,
        route: str,
        key: str,
        inputs: Mapping[str, bytes | File],
        act: Callable[[RecordFactory], Awaitable[bytes]],
        cancellable: bool = False,
    ) -> Awaitable[bytes]:
        content = (part for pair in inputs.items() for part in pair)
        return self._idempotency.once(Keyed(self.account, self.id, (self.id, route, key), content), act, cancellable)
