"""`mode: "turn"`: inputs are slots, the first read runs the exchange, and its results stay until the next input."""

from collections.abc import Callable

from aifu_server.engine.instances.instance import Instance
from aifu_server.engine.instances.output_queue import Outbox
from aifu_server.model.errors import AifuError
from aifu_server.model.graph import Port
from aifu_server.model.lifecycle import State
from aifu_server.model.messages import IdempotencyRecord, Kind, Message

_NOTHING = Message(Kind.DONE, "", b"", 0)


class TurnInstance(Instance):
    mode = "turn"

    async def send(
        self, port: Port, data: bytes, idempotency: Callable[[int], IdempotencyRecord] | None = None
    ) -> None:
        await self._send_part(port, data, idempotency)

    def queue(self, message: Message) -> None:
        slot = self.inbox.queues[message.port]
        if slot:
            self.inbox.count(slot, -1)
            self.ledger.remove([slot.pop()])
        slot.append(message)

    def _arrived(self, messages: list[Message], error: AifuError | None) -> bool:
        if error is None:
            for outbox in self.outboxes:
                self.ledger.forget(outbox.clear())
        return super()._arrived(messages, error)

    def _gather(self, urged: bool) -> None:
        """Runs with whatever is there: modules that lack an input are skipped."""
        if urged and self.status.live and (messages := self.inbox.heads()):
            self._issue(messages)

    def _urge(self, outbox: Outbox, after: int | None) -> None:
        self._gather(urged=True)
        if not self.inbox.ports and not self.inbox.exchanges and self.status.live:
            self._issue([])

    def _publish(self, outbox: Outbox, item: Message) -> None:
        """Keeps the newest item, and before a `done` the message that it may follow."""
        self.ledger.forget(outbox.take_through(item.sequence - (2 if item.kind is Kind.DONE else 1)))
        outbox.staged -= 1
        outbox.items.append(item)
        if self.status.state is State.STOPPED:
            self.ledger.forget(outbox.clear())
        outbox.changed.fire()
        self.dispatcher.advance()

    def _next(self, outbox: Outbox, after: int | None, keep: bool) -> Message | None:
        if self.status.live and (outbox.staged or outbox.turns or self.inbox.backlog):
            return None
        newest = (item for item in reversed(outbox.items) if item.exchange == outbox.latest)
        return next((item for item in newest if item.kind is not Kind.DONE), _NOTHING)

    def _taken(self, outbox: Outbox, message: Message) -> None:
        pass
