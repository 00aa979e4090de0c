"""Checks for optional libraries without importing them, which would slow down every start of the server."""

from importlib.util import find_spec


def require(extra: str, *libraries: str) -> None:
    """The server leaves out a file that raises ImportError, and shows the message to whoever asks for its modules."""
    if missing := [name for name in libraries if find_spec(name) is None]:
        raise ImportError(
            f"The {extra} extra is not installed (missing: {', '.join(missing)}). "
            f'In a checkout of aifu, run pip install ".[{extra}]", then restart the server.',
            name=f"aifu[{extra}]",  # so that the server mentions it once, in its greeting, and does not warn
        )
