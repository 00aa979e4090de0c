"""Decides whether an instance's or a session's stored work can go on."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import inf
from typing import NamedTuple

import orjson

from aifu_server.engine.dataflow.exchange import Saved
from aifu_server.engine.instances.state import Chunks, read_state
from aifu_server.model.errors import Damaged
from aifu_server.model.messages import Kind, Message
from aifu_server.service.workflows.cache import Version


class Restored(NamedTuple):
    """Holds stored state, and what is to become of it."""

    version: Version
    """It has no plan if the work must wait until the store is mended."""
    saved: Saved
    chunks: Chunks
    lost: str | None = None
    """Why it can never go on."""

    @property
    def problem(self) -> str | None:
        """Returns why it cannot go on now, or None if it can."""
        return self.lost or self.version.problem or None


def restore_state(version: Version, messages: Sequence[Message]) -> Restored:
    """Reads the state among the messages, and tries it on the version's modules."""
    try:
        saved, chunks = read_state(messages)
    except Damaged as error:
        return Restored(version, {}, {"": [each for each in messages if each.kind is Kind.STATE]}, error.detail)
    if plan := version.plan:
        unsaved = plan.has_unsaved_objects(saved)
        if not unsaved and (problem := plan.incompatibility(saved)):
            version = version._replace(plan=None, problem=problem)
        elif unsaved or not plan.saveable:
            lost = "The server restarted, and a module of this instance is no dataclass, so its state was lost."
            return Restored(version, saved, chunks, lost)
    return Restored(version, saved, chunks)


def out_of_order(counters: bytes | None, messages: Sequence[Message]) -> Iterator[Message]:
    """Yields each queued message whose number does not fit its neighbours', which its checksum must then vouch for.

    With a wrong number it could pass for one that is done with, and so never be read and checked.
    """
    ports = orjson.loads(counters)["ports"] if counters else {}
    finished = min((each[1] for each in ports.values()), default=0)
    queues: dict[tuple[bool, str], list[Message]] = {}
    for message in messages:
        if message.kind is not Kind.STATE:
            queues.setdefault((message.kind is Kind.INPUT, message.port), []).append(message)
    for (is_input, port), queue in queues.items():
        if is_input:
            if 0 < queue[0].exchange <= finished:
                yield queue[0]
            for first, second in pairwise(queue):
                if second.exchange and (first.exchange or inf) >= second.exchange:
                    yield from (first, second)
        else:
            following = [*(each.sequence for each in queue[1:]), ports.get(port, [0])[0] + 1]
            yield from (each for each, number in zip(queue, following, strict=True) if each.sequence + 1 != number)
