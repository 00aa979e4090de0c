"""The examples' real models, for the rows that need them. Such a home has this without the `_`, and the examples."""

import functools
import io
import time
from collections.abc import Callable
from typing import Any

from PIL import Image

from aifu_server import Context, aim

from ._examples import chat, embedding, photos, recognition, synthesis, translation

_seconds: list[float] = []


def _timed(module: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(module)  # which carries over its signature and its declaration
    def call(*arguments: Any, **named: Any) -> Any:
        began = time.perf_counter()
        result = module(*arguments, **named)
        _seconds.append(time.perf_counter() - began)
        return result

    return call


recognise, translate, synthesise = map(_timed, (recognition.recognise, translation.translate, synthesis.synthesise))
embed, prepare, classify = embedding.embed, photos.prepare, photos.classify
read_question, Retrieve, Answer = chat.read_question, chat.Retrieve, chat.Answer


@aim(outputs="Seconds")
def time_spent() -> list[float]:
    """What each call of the three took, since this was last asked."""
    taken, _seconds[:] = _seconds[:], []
    return taken


@aim(outputs="Vector", batch=1)
def embed_singly(text: list[str], context: Context) -> list[embedding.Vector]:
    return embed(text, context)


@aim(outputs=("Answer", "Seconds"))
def chat_alone(question: str, context: Context) -> tuple[str, float]:
    """Does the work of the workflow `chat` by plain calls."""
    began = time.perf_counter()
    question, _ = read_question(question)
    items = Answer()(question, Retrieve()(question, context), Context(), max_tokens=32)
    return "".join(item[0] or "" for item in items), time.perf_counter() - began


@aim(outputs=("Answer", "Seconds"))
def label_alone(photo: bytes, context: Context) -> tuple[str, float]:
    """Does the work of the workflow `label-photo` by plain calls."""
    began = time.perf_counter()
    [labels] = classify([prepare(Image.open(io.BytesIO(photo)))], [None], context)
    return labels[0].name, time.perf_counter() - began
