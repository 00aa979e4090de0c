"""Converts a job's inputs or outputs to and from the form that is stored.

That is a pickle of each port's strict bytes, which are a list for a stream. Files are stored after it, in a bundle.
"""

import pickle
from collections.abc import Mapping, Sequence
from typing import Any

from aifu_server.model.bundles import bundle, for_port, unbundle
from aifu_server.model.datatypes.files import File, each_file, files_in
from aifu_server.model.graph import Port


def stored(port: Port, value: Any) -> bytes | tuple[Any]:
    """Returns one message as `pack` takes it: its strict bytes, or its files in a tuple."""
    return (value,) if files_in(value) else port.type.encode(value)


def pack(encoded: Mapping[str, Any]) -> bytes | File:
    files: list[File] = []

    def number(file: File) -> int:
        files.append(file)
        return len(files) - 1

    def numbered(message: Any) -> Any:
        return (each_file(number, message[0]),) if isinstance(message, tuple) else message

    plain = {
        name: list(map(numbered, data)) if isinstance(data, list) else numbered(data) for name, data in encoded.items()
    }
    packed = pickle.dumps(plain, protocol=5)
    return bundle(packed, files) if files else packed


def unpack(ports: Sequence[Port], payload: bytes | File) -> dict[str, Any]:
    """Returns plain values by port."""
    packed, files = unbundle(payload) or (payload.read(0, payload.size) if isinstance(payload, File) else payload, [])
    by_name = {port.name: port for port in ports}

    def value(port: Port, message: Any) -> Any:
        if not isinstance(message, tuple):
            return port.type.decode(message)
        (numbers,) = message
        return for_port(port, [files[each] for each in numbers] if isinstance(numbers, list) else files[numbers])

    return {
        name: [value(by_name[name], item) for item in data] if isinstance(data, list) else value(by_name[name], data)
        for name, data in pickle.loads(packed).items()
    }
