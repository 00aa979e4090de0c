"""Defines the messages between the server and its Ray driver, which wrap those of `workers/protocol.py`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Final

from aifu_server.engine.loading.store import Origin
from aifu_server.model.errors import Unavailable

SHIPPED_STORE = "aifu_shipped_store"
"""The name under which the store's folder reaches the nodes."""


class Message:
    """Names the kinds of message. Each comment gives the parts that follow."""

    # From the server:
    CALL: Final = 0  # incarnation, pickled call, ids of the blobs that it needs, whether it may make a blob
    REPLY: Final = 1  # incarnation, pickled reply or cancellation, ids of the blobs that it needs
    KILL: Final = 2  # incarnation
    FREE: Final = 3  # id of a blob

    # From the driver:
    CLUSTER: Final = 4  # why it cannot be used, or None
    CANNOT_START: Final = 5  # module, slot, why its replica cannot start, or None
    UP: Final = 6  # module, slot, incarnation
    OUTPUT: Final = 7  # incarnation, pickled messages, id of their blob or None
    DOWN: Final = 8  # incarnation; DIED follows, unless the server had it killed
    DIED: Final = 9  # incarnation, whether its node was lost


@dataclass(frozen=True)
class ReplicaSpec:
    """Holds all that the driver needs to start one module's replicas."""

    name: str
    origin: Origin
    settings: Mapping[str, Any]
    needs: Mapping[str, float]
    replicas: int
    load_timeout: float | None
    late: str
    """What to report after `load_timeout`."""


@dataclass(frozen=True, slots=True)
class ValueRef:
    """Stands for one value in a blob, in a message."""

    index: int
    size: int
    blob: bytes = b""
    """The blob's id. The driver assigns it, so it is empty on the way from the replica."""


class Lost(Unavailable):
    """A call failed because a node was lost, so it may be run again. `blobs` may list the inputs that are gone."""
