"""The examples' real models, for the rows that need them. Such a home has this without the `_`, and the examples."""

import functools
import time
from collections.abc import Callable
from typing import Any

from aifu_server import Context, aim

from ._examples import embedding, translation

_seconds: list[float] = []


def _timed(module: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(module)  # which carries over its signature and its declaration
    def call(*arguments: Any, **named: Any) -> Any:
        began = time.perf_counter()
        result = module(*arguments, **named)
        _seconds.append(time.perf_counter() - began)
        return result

    return call


recognise, translate, synthesise = map(_timed, (translation.recognise, translation.translate, translation.synthesise))
embed = embedding.embed


@aim(outputs="Seconds")
def time_spent() -> list[float]:
    """What each call of the three took, since this was last asked."""
    taken, _seconds[:] = _seconds[:], []
    return taken


@aim(outputs="Vector", batch=1)
def embed_singly(text: list[str], context: Context) -> list[embedding.Vector]:
    return embed(text, context)
