"""Fills an instance's queues from what the journal has stored, after a restart."""

from collections.abc import Sequence
from itertools import groupby
from operator import attrgetter

import orjson

from aifu_server.engine.instances.input_queue import InputQueue, QueuedExchange
from aifu_server.engine.instances.output_queue import OutputQueue
from aifu_server.model.errors import Interrupted
from aifu_server.model.messages import Kind, Message


def dump_counters(inputs: InputQueue, outputs: Sequence[OutputQueue]) -> bytes:
    """Returns the queues' sequence numbers, as they are stored."""
    ports = {queue.port.name: queue.counters() for queue in outputs}
    return orjson.dumps({"exchanges": inputs.last_number, "ports": ports})


def restore_queues(
    inputs: InputQueue, outputs: Sequence[OutputQueue], counters: bytes | None, messages: Sequence[Message], window: int
) -> list[Message]:
    """Restores the queues, and returns the inputs that had not joined an exchange.

    `messages` are in the order of writing. The first `window` exchanges may have been running.
    """
    stored = orjson.loads(counters or b'{"exchanges": 0, "ports": {}}')
    items = [message for message in messages if message.kind not in (Kind.INPUT, Kind.STATE)]
    for queue in outputs:
        queue.restore(stored["ports"].get(queue.port.name), [item for item in items if item.port == queue.port.name])
    cut_streams = {queue.latest for queue in outputs if queue.latest > queue.finished}

    waiting = [message for message in messages if message.kind is Kind.INPUT]
    inputs.count(waiting, +1)
    inputs.last_number = stored["exchanges"]
    grouped = sorted((message for message in waiting if message.exchange), key=attrgetter("exchange"))
    for number, together in groupby(grouped, key=attrgetter("exchange")):
        exchange = QueuedExchange(number, list(together), interrupted=len(inputs.exchanges) < window)
        if number in cut_streams:
            exchange.interrupted = True
            exchange.fatal_error = Interrupted(
                "The server went down in the middle of this stream. Send the input again."
            )
        inputs.exchanges.append(exchange)
        inputs.last_number = max(inputs.last_number, number)
    return [message for message in waiting if not message.exchange]
