"""The media type and the file suffix under which a port's value is handed out."""

import mimetypes

from aifu_server.model.graph import Port

JSON = "application/json"
TEXT = "text/plain; charset=utf-8"
BYTES = "application/octet-stream"

_PLAIN = {"text": TEXT, "bytes": BYTES}
_SUFFIXES = {"audio/wav": ".wav", "audio/flac": ".flac", "image/webp": ".webp"}
"""What `mimetypes` may not know."""


def header_safe(text: str | None) -> str:
    """Somebody's text if it can be a header's value, and else nothing."""
    return text if text and text.isascii() and text.isprintable() else ""


def media_of(port: Port) -> str:
    return (header_safe(port.media) or _PLAIN[port.type.raw]) if port.type.raw else JSON


def suffix_of(media: str) -> str:
    """Always one of a table's, so it is safe in a path."""
    bare = media.partition(";")[0].strip().lower()
    return _SUFFIXES.get(bare) or mimetypes.guess_extension(bare) or ".bin"
