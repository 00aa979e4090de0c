"""Lets accepted work wait while the journal cannot be read."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import TypeVar, TypeVarTuple

from aifu_server.model.errors import Unavailable

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

_PAUSE_SECONDS = 1


async def patiently(use: Callable[[*Ts], Awaitable[T]], *arguments: *Ts) -> T:
    """Calls `use` again for as long as it raises `Unavailable`."""
    while True:
        try:
            return await use(*arguments)
        except Unavailable as error:
            logging.getLogger("aifu.state").warning("Accepted work must wait. %s", error.detail)
        await asyncio.sleep(_PAUSE_SECONDS)
