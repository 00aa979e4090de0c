"""Joins callbacks and blocking code to coroutines."""

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


def resolve(future: "asyncio.Future[None]", error: Exception | None = None) -> None:
    """Gives the future its result or its error, unless it is done already."""
    if future.done():
        return
    if error is None:
        future.set_result(None)
    else:
        future.set_exception(error)


def run_unsuspended(coroutine: Coroutine[Any, Any, T]) -> T:
    """Runs a coroutine that never suspends, so that blocking code can share logic with code on the loop."""
    try:
        coroutine.send(None)
    except StopIteration as done:
        return done.value  # type: ignore[no-any-return]
    raise RuntimeError("a blocking call tried to suspend")
