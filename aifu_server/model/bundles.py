"""Stores files with their suffixes in one payload, which is written and read piece by piece.

A bundle is `_MAGIC`, the length of a header, the header, and then the contents. The header is a JSON list with the
suffix and the size of each content. The first content says what the files are for.
"""

from collections.abc import Sequence
from typing import Any

import orjson

from aifu_server.model.datatypes.files import File, MemoryFile, each_file, files_in, joined, stretch
from aifu_server.model.datatypes.layouts import BYTES, COUNT_SIZE, Array
from aifu_server.model.datatypes.tensors import Tensor
from aifu_server.model.datatypes.walk import Fault
from aifu_server.model.errors import Malformed
from aifu_server.model.graph import Port

_MAGIC = b"\xff\xff\xff\xffaifu files\n"
"""Starts no pickle. As the count of a `uint8[]` or of a list of them, it asks for more than a message may have."""
_LIST = b"list"


def bundle(note: bytes, files: Sequence[File]) -> bytes | File:
    header = orjson.dumps([("", len(note)), *((file.suffix, file.size) for file in files)])
    return joined([_MAGIC + len(header).to_bytes(8) + header + note, *files])


def unbundle(payload: bytes | File) -> tuple[bytes, list[File]] | None:
    """Returns a bundle's note and files, or None if the payload is no bundle."""
    source = payload if isinstance(payload, File) else MemoryFile(payload)
    if source.read(0, len(_MAGIC)) != _MAGIC:
        return None
    start, length = len(_MAGIC) + 8, int.from_bytes(source.read(len(_MAGIC), 8))
    offset, files = start + length, []
    for suffix, size in orjson.loads(source.read(start, length)):
        files.append(stretch(source, offset, size, suffix))
        offset += size
    return files[0].read(0, files[0].size), files[1:]


def queued_input(port: Port, value: Any) -> bytes | File:
    """Returns an input as it is queued: a bundle if it has files, and else the port's strict bytes."""
    if files := files_in(value):
        return bundle(_LIST if isinstance(value, list) else b"", files)
    return port.type.encode(value)


def from_queue(port: Port, payload: bytes | File) -> Any:
    """Returns the plain value of what `queued_input` made."""
    found = unbundle(payload) if port.type.layout in (BYTES, Array(BYTES)) else None
    if found is None:
        return port.type.decode(payload)
    return for_port(port, found[1] if found[0] == _LIST else found[1][0])


def for_port(port: Port, value: Any) -> Any:
    """Returns the value with its files read into bytes, unless the port takes files. Raises `Malformed`."""
    if isinstance(value, Tensor) and not (port.type.is_tensor or port.any_rank):
        return port.from_json(value.tolist())
    try:
        return value if port.files else each_file(File.whole, value)
    except Fault as fault:
        raise fault.malformed(port.type.text) from None


def strict_bytes(port: Port, value: Any) -> bytes | File:
    """Returns a value in the port's strict bytes, without reading a file into memory."""
    if not isinstance(value, File) or port.type.layout != BYTES:
        return port.type.encode(value)
    if value.size >> 8 * COUNT_SIZE:
        raise Malformed("The file is too long for a uint32 count.")
    return joined([value.size.to_bytes(COUNT_SIZE, "little"), value])
