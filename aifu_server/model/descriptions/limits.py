"""Limits a description's size. Modules and channels are counted again once nested workflows are expanded."""

MAX_NESTING = 64
MAX_MODULES = 1_000
MAX_CHANNELS = 10_000
MAX_PORTS = 4_000
MAX_TYPES = 4_000
MAX_NAME = 256
MAX_TYPE_TEXT = 16_384
MAX_ALL_TYPE_TEXT = 500_000
MAX_TYPE_LIST = 32
MAX_TOML_MARKS = 200_000
MAX_SCHEMA_TEXT = 65_536
MAX_CONVERSIONS = 16


class Fatal(Exception):
    """A description has a fault that stops reading or linking at once."""

    def __init__(self, code: str, message: str, place: str = "", line: int | None = None) -> None:
        super().__init__(message)
        self.code, self.message, self.place, self.line = code, message, place, line


def at_most(limit: int, count: int, what: str, place: str) -> None:
    if count > limit:
        raise Fatal("too-large", f"There are {count:,} {what}; the limit is {limit:,}.", place)


def bounded_name(name: str, place: str) -> str:
    at_most(MAX_NAME, len(name), "characters in a name", place)
    return name
