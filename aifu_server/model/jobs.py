"""Defines a job, its options and its states."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

import orjson

from aifu_server.model.errors import AifuError
from aifu_server.model.messages import Kind, Message

ROW_BYTES = 256
"""What a job or an instance counts against `stored_bytes` beside its payloads, so that empty ones are bounded too."""


class JobState(StrEnum):
    """Lists the states of a job. The last three are final."""

    QUEUED = "queued"
    RUNNING = "running"
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    CANCELLED = "cancelled"


class Phase(StrEnum):
    """Lists the steps of a job. A job that has ended keeps the phase that it was in."""

    WAITING = "waiting"
    RETRYING = "retrying"
    FETCHING = "fetching"
    RUNNING = "running"
    STORING = "storing"


@dataclass(frozen=True, slots=True)
class Download:
    """Describes an input that the job downloads. `field` is its name in the client's request."""

    url: str
    field: str
    limit: int
    seconds: float = 60
    media_types: Sequence[str] = ()
    trusted: bool = False


@dataclass(frozen=True, slots=True)
class JobOptions:
    """Holds what was asked for at submission. The names of these fields, and of those of `Download`, are stored."""

    retries: int = 0
    retry_delay: float = 0
    webhook: str | None = None
    keep_seconds: float | None = None
    """From its end until it expires. None: `[jobs] keep_seconds`."""
    tombstone_seconds: float = 0
    """How long its row stays after that, without payloads."""
    deadline: float | None = None
    """The Unix time at which it is cancelled, if it has not ended."""
    links: Mapping[str, Download] = field(default_factory=dict)
    """By input port."""
    revision: int | None = None
    """The revision that it runs, if its workflow is an upload."""
    reruns: int = 0
    """How often its client has queued it again after its end."""


class Job(NamedTuple):
    """Holds a job as it was at one moment. Times are Unix times."""

    id: str
    owner: str
    workflow: str
    version: str
    state: JobState
    phase: Phase
    created: float
    due: float
    started: float | None = None
    """When its last attempt began."""
    ended: float | None = None
    expires: float | None = None
    expired: bool = False
    """Only its tombstone is left."""
    progress: float | None = None
    """None until a module has reported any."""
    failures: int = 0
    crashes: int = 0
    inputs: int = 0
    inputs_size: int = 0
    outputs: int = 0
    outputs_size: int = 0
    error: AifuError | None = None
    """Why it failed, or why its last attempt did while it waits for the next."""
    options: JobOptions = JobOptions()
    meta: Mapping[str, Any] = {}
    """Its gateway's own JSON."""
    label: str | None = None
    """The client's own name for it, by which it can be found."""

    @property
    def gateway(self) -> str:
        return gateway_of(self.owner)

    @property
    def size(self) -> int:
        meta = len(orjson.dumps(self.meta).decode()) - len("{}") if self.meta else 0
        return self.inputs_size + self.outputs_size + meta + ROW_BYTES

    def payloads(self) -> dict[Kind, Message]:
        both = ((Kind.INPUT, self.inputs, self.inputs_size), (Kind.OUTPUT, self.outputs, self.outputs_size))
        return {kind: Message(kind, "", None, size, id=number) for kind, number, size in both if number}


class JobFilter(NamedTuple):
    """Says which jobs a list is to have. None allows any."""

    state: JobState | None = None
    label: str | None = None
    workflow: str | None = None
    before: float = math.inf
    """Only jobs that were created before this time. For a list's next page, it is the last job's `created`."""


def gateway_of(owner: str) -> str:
    """Returns the gateway in an owner's name, or an empty string for an account."""
    return owner.partition(":")[0] if ":" in owner else ""
