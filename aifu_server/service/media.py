"""Chooses the file suffix for a media type."""

import mimetypes

_SUFFIXES = {"audio/wav": ".wav", "audio/flac": ".flac", "image/webp": ".webp"}
"""Some systems' `mimetypes` tables lack these."""


def suffix_of(media: str) -> str:
    """Returns the suffix for a media type. It always comes from a table, so it is safe in a path."""
    bare = media.partition(";")[0].strip().lower()
    return _SUFFIXES.get(bare) or mimetypes.guess_extension(bare) or ".bin"
