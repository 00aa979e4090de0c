"""Chooses the file suffix for a media type."""

from aifu_server.scratch import suffix_for


def suffix_of(media: str) -> str:
    """Returns the suffix for a media type, or `.bin` if it has none."""
    return suffix_for(media) or ".bin"
