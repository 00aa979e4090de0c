"""The media type and the file suffix under which a port's value is handed out."""

import mimetypes

_SUFFIXES = {"audio/wav": ".wav", "audio/flac": ".flac", "image/webp": ".webp"}
"""What `mimetypes` may not know."""


def suffix_of(media: str) -> str:
    """Always one of a table's, so it is safe in a path."""
    bare = media.partition(";")[0].strip().lower()
    return _SUFFIXES.get(bare) or mimetypes.guess_extension(bare) or ".bin"
