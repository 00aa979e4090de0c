"""Converts a job's inputs or outputs to and from the form that is stored."""

import pickle
from collections.abc import Mapping, Sequence
from typing import Any

from aifu_server.model.graph import Port


def pack(encoded: Mapping[str, bytes | list[bytes]]) -> bytes:
    """Packs each port's strict bytes, which are a list for a stream."""
    return pickle.dumps(encoded, protocol=5)


def unpack(ports: Sequence[Port], packed: bytes) -> dict[str, Any]:
    """Returns plain values by port."""
    types = {port.name: port.type for port in ports}
    return {
        name: [types[name].decode(item) for item in data] if isinstance(data, list) else types[name].decode(data)
        for name, data in pickle.loads(packed).items()
    }
