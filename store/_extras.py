"""Checks for optional libraries without importing them, which would slow down every start of the server."""

from importlib.util import find_spec


def require(extra: str, *libraries: str) -> None:
    """Raises ImportError if a library is missing. The server then skips the file, and shows the message to clients."""
    if missing := [name for name in libraries if find_spec(name) is None]:
        raise ImportError(
            f"The {extra} extra is not installed (missing: {', '.join(missing)}). "
            f'In a clone of aifu, run pip install ".[{extra}]", then restart the server.',
            name=f"aifu[{extra}]",  # the server then names the extra once at start-up, and logs no warning
        )
