"""Hands the result of a callback to a task that may no longer be waiting."""

import asyncio


def resolve(future: "asyncio.Future[None]", error: Exception | None = None) -> None:
    """Gives the future its result or its error, unless it is done already."""
    if future.done():
        return
    if error is None:
        future.set_result(None)
    else:
        future.set_exception(error)
