"""Keeps the conversion of large values off the event loop."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_HEAVY_BYTES = 1 << 18


async def offload(size: int, work: Callable[[], T]) -> T:
    """Runs `work` on a thread if its input has more than 256 KiB, and otherwise at once."""
    return await asyncio.to_thread(work) if size > _HEAVY_BYTES else work()
