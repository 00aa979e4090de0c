"""Puts what the journal holds back into an instance, after a restart."""

import pickle
from collections.abc import Sequence
from itertools import groupby

import orjson

from aifu_server.engine.dataflow.exchange import Saved
from aifu_server.engine.instances.input_queue import Ticket
from aifu_server.engine.instances.instance import Instance
from aifu_server.model.errors import Interrupted
from aifu_server.model.messages import Kind, Message


def saved_state(messages: Sequence[Message]) -> Saved:
    """The journal hands back the data of state, and of nothing else."""
    data = next((message.data for message in messages if message.kind is Kind.STATE), None)
    return dict(pickle.loads(data)) if data else {}


def restore(instance: Instance, counters: bytes | None, messages: Sequence[Message]) -> None:
    """`messages` are in the order in which they were written."""
    inbox, dispatcher = instance.inbox, instance.dispatcher
    outboxes = {outbox.port.name: outbox for outbox in instance.outboxes}
    if counters:
        recorded = orjson.loads(counters)
        inbox.exchanges = recorded["exchanges"]
        for name, numbers in recorded["ports"].items():
            outboxes[name].restore(numbers)
    instance.environment.saved = saved_state(messages)

    inputs = []
    for message in messages:
        if message.kind is Kind.STATE:
            message.data, dispatcher.state = None, message
        elif message.kind is Kind.INPUT:
            inputs.append(message)
        elif message.sequence <= (outbox := outboxes[message.port]).taken:
            outbox.recent.append(message)
        else:
            outbox.items.append(message)
            outbox.bytes += message.size
        instance.ledger.charge(message)
    for outbox in instance.outboxes:  # on a full disk, read items are removed ahead of the counters
        outbox.taken = outbox.items[0].sequence - 1 if outbox.items else outbox.sequence

    inbox.count(inputs, +1)
    gathered = sorted((message for message in inputs if message.exchange), key=lambda message: message.exchange)
    window = dispatcher.plan.window if dispatcher.plan else 0
    for number, together in groupby(gathered, key=lambda message: message.exchange):
        inbox.backlog.append(Ticket(number, list(together), suspect=len(inbox.backlog) < window))
        inbox.exchanges = max(inbox.exchanges, number)
    if not instance.status.live:
        inbox.backlog.clear()
        inbox.count(inputs, -1)
        instance.ledger.remove(inputs + ([dispatcher.state] if dispatcher.state else []))
        dispatcher.halted = True
        return
    cut = {outbox.latest for outbox in instance.outboxes if outbox.latest > outbox.finished}
    for ticket in inbox.backlog:
        if ticket.number in cut:
            ticket.suspect = True
            ticket.doom = Interrupted("The server went down in the middle of this stream. Send the input again.")
    for message in inputs:
        if not message.exchange:
            instance.queue(message)
    dispatcher.advance()
