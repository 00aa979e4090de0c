"""How the end of a commit reaches whoever waits for it."""

import asyncio
from collections.abc import Callable

from aifu_server.model.errors import AifuError

Done = Callable[[AifuError | None], None]
"""Hears on the loop how a change went: None once it is on disk."""


def settle(future: "asyncio.Future[None]", error: AifuError | None = None) -> None:
    """Does nothing if the waiter has left."""
    if future.done():
        return
    if error is None:
        future.set_result(None)
    else:
        future.set_exception(error)
