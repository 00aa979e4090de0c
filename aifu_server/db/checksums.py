"""Notices stored bytes that have changed on the disk."""

import zlib

from aifu_server.model.errors import Damaged


def checksum(data: object, *header: object) -> int:
    """Returns the CRC-32 of a payload and of the values that say what it is. The result is stored."""
    data = data if isinstance(data, bytes | memoryview) else b""  # damage can give a column any type
    return zlib.crc32(data, zlib.crc32(" ".join(map(str, header)).encode()))


def extended(first: int, *rest: object) -> int:
    """Returns a row's checksum: the `first`, which the migrations compute, and above it one of the other columns."""
    numbers_alike = [each + 0.0 if isinstance(each, (int, float)) else each for each in rest]  # 1 is read back as 1.0
    return (checksum(None, *numbers_alike) >> 1 | 1) << 32 | first


def matches(stored: int, computed: int) -> bool:
    """Tells whether a row has this extended checksum. One that a migration has made has only the first half."""
    return stored in (computed, computed % 2**32)


def with_checksum(data: bytes, *header: object) -> bytes:
    """Returns JSON with its checksum on a second line, for a table that has no column for one."""
    return b"%b\n%d" % (data, checksum(data, *header))


def without_checksum(stored: bytes, *header: object) -> bytes | None:
    """Returns the JSON, or None if it is damaged. Earlier releases stored it without a checksum."""
    data, newline, _ = stored.partition(b"\n")
    return None if newline and with_checksum(data, *header) != stored else data


def damaged(what: str) -> Damaged:
    return Damaged(f"{what} is damaged on the server's disk: it does not match its checksum.")
