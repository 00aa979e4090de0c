"""Runs the server's own blocking work in threads that no module can occupy."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_HEAVY_BYTES = 1 << 18

_threads = ThreadPoolExecutor(32, "aifu-server")


def in_thread(work: Callable[P, T], /, *arguments: P.args, **keywords: P.kwargs) -> "asyncio.Future[T]":
    """Starts `work` in the caller's context. Unlike `asyncio.to_thread`, it does not share the modules' executor."""
    run = partial(copy_context().run, partial(work, *arguments, **keywords))
    return asyncio.get_running_loop().run_in_executor(_threads, run)


async def offload(size: int, work: Callable[[], T]) -> T:
    """Runs `work` on a thread if its input has more than 256 KiB, and otherwise at once."""
    return await in_thread(work) if size > _HEAVY_BYTES else work()
