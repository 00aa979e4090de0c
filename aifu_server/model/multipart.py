"""Reads and writes multipart bodies, piece by piece. aiohttp's reader would block the loop on a long preamble."""

import math
import secrets
from collections.abc import Iterable, Iterator
from email.message import Message
from email.parser import HeaderParser
from email.utils import collapse_rfc2231_value
from typing import NamedTuple

from aifu_server.model.datatypes.files import File, joined
from aifu_server.model.errors import Malformed, TooLarge, UnsupportedMedia

FORM_DATA = "multipart/form-data"

_HEAD_BYTES = 4096


class Head(NamedTuple):
    """Describes one field or file of a multipart body."""

    name: str
    filename: str | None
    """Is None for a field."""
    content_type: str


Part = tuple[Head, bytes | File]


class Splitter:
    """Splits a body into the head of each part, followed by the pieces of its data."""

    def __init__(self, content_type: str) -> None:
        header = Message()
        header["Content-Type"] = content_type
        boundary = _parameter(header, "Content-Type", "boundary")
        if not boundary or not boundary.isascii():
            raise _broken()
        self._mark = b"\r\n--" + boundary.encode()
        self._unread = b"\n"
        self._state = "preamble"

    def feed(self, data: bytes) -> Iterator[Head | bytes]:
        unread, start = self._unread + data, 0
        while self._state != "end":
            if self._state == "head":
                if unread.startswith(b"--", start):
                    self._state = "end"
                    break
                if (end := unread.find(b"\r\n\r\n", start, start + _HEAD_BYTES)) < 0:
                    if len(unread) - start >= _HEAD_BYTES:
                        raise _broken()
                    break
                yield _head(unread[start:end].lstrip().decode("utf-8", "replace"))
                # The blank line may also be the start of the boundary, if the part is empty.
                start, self._state = end + 2, "first"
                continue
            mark = self._mark[1:] if self._state == "preamble" else self._mark
            found = unread.find(mark, start)
            end = found if found >= 0 else max(start, len(unread) - len(mark) + 1)
            if self._state == "first" and (found >= 0 or end >= start + 2):
                start, self._state = min(start + 2, end), "data"
            if self._state == "data" and end > start:
                yield unread[start:end]
            if found < 0:
                start = start if self._state == "first" else end
                break
            start, self._state = found + len(mark), "head"
        self._unread = b"" if self._state == "end" else unread[start:]

    def close(self) -> None:
        """Raises `Malformed` unless the last boundary has come."""
        if self._state != "end":
            raise _broken()


def split(body: bytes, content_type: str, most: float = math.inf) -> list[tuple[Head, bytes]]:
    """Returns the parts of a whole body. Raises `TooLarge` if it has more than `most`."""
    splitter = Splitter(content_type)
    parts: list[tuple[Head, bytes]] = []
    for piece in splitter.feed(body):
        parts.append((piece, b"") if isinstance(piece, Head) else (parts.pop()[0], piece))
        if len(parts) > most:
            raise TooLarge(f"The body has more than {most} parts.")
    splitter.close()
    return parts


def join(parts: Iterable[Part]) -> bytes | File:
    """Returns the body for these parts. `content_type_of` gives its content type."""
    boundary = secrets.token_hex(16)
    pieces: list[bytes | File] = []
    for head, data in parts:
        names = f'name="{_quoted(head.name)}"'
        names += "" if head.filename is None else f'; filename="{_quoted(head.filename)}"'
        lines = f"--{boundary}\r\nContent-Disposition: form-data; {names}\r\nContent-Type: {head.content_type}\r\n\r\n"
        pieces += [lines.encode("utf-8", "replace"), data, b"\r\n"]
    return joined([*pieces, f"--{boundary}--\r\n".encode()])


def content_type_of(body: bytes | File) -> str:
    start = body.read(0, 34) if isinstance(body, File) else body[:34]
    return f"{FORM_DATA}; boundary={start[2:].decode()}"


def _quoted(text: str) -> str:
    return "".join(character for character in text if character.isprintable()).replace("\\", "\\\\").replace('"', '\\"')


def _head(text: str) -> Head:
    headers = HeaderParser().parsestr(text)
    name = _parameter(headers, "Content-Disposition", "name")
    if not name:
        raise Malformed("Each part needs a Content-Disposition with a `name`.")
    for header in ("Content-Transfer-Encoding", "Content-Encoding"):
        if headers.get(header, "binary").strip().lower() not in ("binary", "8bit", "7bit", "identity"):
            raise UnsupportedMedia(f"A part has a {header}. Send its bytes as they are.")
    return Head(name, _parameter(headers, "Content-Disposition", "filename"), headers.get("Content-Type", ""))


def _parameter(headers: Message, header: str, name: str) -> str | None:
    try:
        value = headers.get_param(name, header=header)
        return value if value is None or isinstance(value, str) else collapse_rfc2231_value(value)
    except (ValueError, TypeError):  # a charset or a numbering that makes no sense
        raise _broken() from None


def _broken() -> Malformed:
    return Malformed("The multipart body is broken. Check its boundary, and that it is complete.")
