"""Notices stored bytes that have changed on the disk."""

import zlib

from aifu_server.model.errors import Damaged


def checksum(data: object, *header: object) -> int:
    """Returns the CRC-32 of a payload and of the values that say what it is. The result is stored."""
    data = data if isinstance(data, bytes | memoryview) else b""  # damage can give a column any type
    return zlib.crc32(data, zlib.crc32(" ".join(map(str, header)).encode()))


def damaged(what: str) -> Damaged:
    return Damaged(f"{what} is damaged on the server's disk: it does not match its checksum.")
