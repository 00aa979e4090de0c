"""Fills an instance's queues from what the journal has stored, after a restart."""

from collections.abc import Sequence
from itertools import groupby
from operator import attrgetter

import orjson

from aifu_server.engine.instances.input_queue import InputQueue, QueuedExchange
from aifu_server.engine.instances.output_queue import OutputQueue
from aifu_server.model.errors import Interrupted
from aifu_server.model.graph import Port
from aifu_server.model.messages import Kind, Message

_NO_COUNTERS = b'{"exchanges": 0, "ports": {}}'


def dump_counters(inputs: InputQueue, outputs: Sequence[OutputQueue]) -> bytes:
    """Returns the queues' sequence numbers, as they are stored."""
    ports = {queue.port.name: queue.counters() for queue in outputs}
    dropped = {"dropped": inputs.dropped} if inputs.dropped else {}
    return orjson.dumps({"exchanges": inputs.last_number, "ports": ports, **dropped})


def is_sound(
    inputs: Sequence[Port], outputs: Sequence[Port], counters: bytes | None, messages: Sequence[Message]
) -> bool:
    """Tells whether what is stored of an instance's queues can be put back into them."""
    input_names, output_names = {"", *(port.name for port in inputs)}, {port.name for port in outputs}
    try:
        stored = orjson.loads(counters or _NO_COUNTERS)
        numbers = [stored["exchanges"], *(each[index] for each in stored["ports"].values() for index in range(5))]
        numbers += stored.get("dropped", {}).values()
    except (ValueError, LookupError, TypeError, AttributeError):
        return False
    queued = [message for message in messages if message.kind is not Kind.STATE]
    numbers += [number for each in messages for number in (each.size, each.exchange, each.sequence, each.crashes)]
    known = all(each.port in (input_names if each.kind is Kind.INPUT else output_names) for each in queued)
    return known and all(isinstance(number, int) for number in numbers)


def restore_queues(
    inputs: InputQueue, outputs: Sequence[OutputQueue], counters: bytes | None, messages: Sequence[Message], window: int
) -> list[Message]:
    """Restores the queues, and returns the inputs that had not joined an exchange.

    `messages` are in the order of writing. The first `window` exchanges of each reach may have been running.
    """
    stored = orjson.loads(counters or _NO_COUNTERS)
    items = [message for message in messages if message.kind not in (Kind.INPUT, Kind.STATE)]
    for queue in outputs:
        queue.restore(stored["ports"].get(queue.port.name), [item for item in items if item.port == queue.port.name])
    cut_streams = {queue.latest for queue in outputs if queue.latest > queue.finished}

    waiting = [message for message in messages if message.kind is Kind.INPUT]
    inputs.count(waiting, +1)
    inputs.last_number = stored["exchanges"]
    inputs.dropped.update(stored.get("dropped", {}))
    grouped = sorted((message for message in waiting if message.exchange), key=attrgetter("exchange"))
    for number, together in groupby(grouped, key=attrgetter("exchange")):
        own = list(together)
        exchange = QueuedExchange(number, own, inputs.reach_of(own))
        reached = (queue for queue in outputs if exchange.reach & queue.bit)
        exchange.started = own[0].crashes > 0 or any(queue.latest >= number for queue in reached)
        exchange.interrupted = own[0].crashes > 0 or inputs.exchanges.count(exchange.reach) < window
        if number in cut_streams:
            exchange.interrupted = True
            exchange.fatal_error = Interrupted(
                "The server went down in the middle of this stream. Send the input again."
            )
        inputs.exchanges.append(exchange)
        inputs.last_number = max(inputs.last_number, number)
    return [message for message in waiting if not message.exchange]
