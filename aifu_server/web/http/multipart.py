"""Splits a multipart body that has been read whole. aiohttp's reader would block the loop on a long preamble."""

from collections.abc import Iterator
from email.parser import HeaderParser
from typing import NamedTuple
from urllib.parse import unquote

from aiohttp.helpers import parse_mimetype

from aifu_server.model.errors import Malformed, UnsupportedMedia

_HEAD_BYTES = 4096


class Part(NamedTuple):
    """Holds one field or file of a multipart body."""

    name: str
    is_file: bool
    content_type: str
    data: bytes


def parts_of(body: bytes, content_type: str) -> Iterator[Part]:
    boundary = parse_mimetype(content_type).parameters.get("boundary")
    if not boundary or not boundary.isascii():
        raise _broken()
    mark = b"\r\n--" + boundary.encode()
    start = len(mark) - 2 if body.startswith(mark[2:]) else _find(body, mark[1:], 0) + len(mark) - 1
    while not body.startswith(b"--", start):
        head_end = _find(body, b"\r\n\r\n", start, start + _HEAD_BYTES)
        end = _find(body, mark, head_end + 2)
        yield _part(body[start:head_end].lstrip().decode("utf-8", "replace"), body[head_end + 4 : end])
        start = end + len(mark)


def _part(head: str, data: bytes) -> Part:
    headers = HeaderParser().parsestr(head)
    disposition = parse_mimetype(headers.get("Content-Disposition", "")).parameters
    name = disposition.get("name") or unquote(disposition.get("name*", "").rpartition("'")[2])
    if not name:
        raise Malformed("Each part needs a Content-Disposition with a `name`.")
    for header in ("Content-Transfer-Encoding", "Content-Encoding"):
        if headers.get(header, "binary").strip().lower() not in ("binary", "8bit", "7bit", "identity"):
            raise UnsupportedMedia(f"A part has a {header}. Send its bytes as they are.")
    is_file = "filename" in disposition or "filename*" in disposition
    return Part(name, is_file, headers.get("Content-Type", ""), data)


def _find(body: bytes, wanted: bytes, start: int, end: int | None = None) -> int:
    if (found := body.find(wanted, start, end)) < 0:
        raise _broken()
    return found


def _broken() -> Malformed:
    return Malformed("The multipart body is broken. Check its boundary, and that it is complete.")
