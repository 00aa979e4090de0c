"""Decides whether an instance's or a session's saved state can go on under today's code."""

from collections.abc import Sequence
from typing import NamedTuple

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
