"""Shows the progress of long work on a terminal."""

import asyncio
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from time import monotonic

from aifu_server.client import Error

_SECONDS = 0.5
_WIDTH = 30


@asynccontextmanager
async def progress_bar(poll: Callable[[], Awaitable[tuple[str, float]]]) -> AsyncIterator[None]:
    """Draws a bar on standard error while the block lasts, if that is a terminal. `poll` gives a word and a share."""

    async def draw() -> None:
        began = monotonic()
        while sys.stderr.isatty():
            await asyncio.sleep(_SECONDS)
            with suppress(Error):  # the work itself will tell
                word, share = await poll()
                bar = ("#" * round(share * _WIDTH)).ljust(_WIDTH, ".")
                _show(f"{word} [{bar}] {share:4.0%} {monotonic() - began:.0f} s")

    drawing = asyncio.create_task(draw())
    try:
        yield
    finally:
        drawing.cancel()
        if sys.stderr.isatty():
            _show("")


def _show(line: str) -> None:
    print(f"\r\x1b[K{line}", end="", file=sys.stderr, flush=True)
