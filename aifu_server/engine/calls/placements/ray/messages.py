"""What the server, its driver and the replicas say to each other beyond the words of any worker."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Final

from aifu_server.engine.loading.store import Origin
from aifu_server.model.errors import Unavailable

SHIPPED_STORE = "aifu_shipped_store"
"""The name under which the store's folder reaches the nodes."""


class Note:
    """The first part of a message between the server and the driver. A life is one run of one replica."""

    CALL: Final = 0  # life, pickled call, ids of the parcels that it needs, whether it may leave a parcel
    TELL: Final = 1  # life, pickled answer or cancellation, ids of the parcels that it needs
    KILL: Final = 2  # life
    FREE: Final = 3  # id of a parcel

    CLUSTER: Final = 4  # why it cannot be used, or None
    STUCK: Final = 5  # module, seat, why its replica cannot start, or None
    UP: Final = 6  # module, seat, life
    SAID: Final = 7  # life, pickled messages, id of their parcel or None
    DOWN: Final = 8  # life
    GONE: Final = 9  # life, whether its node was lost


@dataclass(frozen=True)
class Recipe:
    """All that it takes to start one module's replicas."""

    name: str
    origin: Origin
    settings: Mapping[str, Any]
    needs: Mapping[str, float]
    replicas: int


@dataclass(frozen=True, slots=True)
class Kept:
    """Stands for a value in a parcel: one object in Ray's store, with all the large values of one reply."""

    index: int
    size: int
    parcel: bytes = b""
    """Given by the driver, so empty on the way from the replica."""


class Lost(Unavailable):
    """Through no fault of its own, a call came to nothing. It may carry `parcels`, the inputs that are gone."""
