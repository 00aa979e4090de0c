"""Keeps the conversion of large values off the event loop."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_HEAVY_BYTES = 1 << 18


async def converting(size: int, work: Callable[[], T]) -> T:
    """Other requests must not wait while a large value is converted."""
    return await asyncio.to_thread(work) if size > _HEAVY_BYTES else work()
