"""Stand-ins for language, embedding and speech models."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from aifu_server import Context, PortType, Reject, aim

Wav = Annotated[bytes, PortType(media="audio/wav")]


@aim
def shout(text: str, suffix: str = "", max_tokens: int | None = None, stop: list[str] | None = None) -> str:
    """Puts a text in capitals."""
    if text == "no":
        raise Reject("not that one")
    if text == "crash":
        raise ValueError("a private detail")
    return text.upper()[:max_tokens] + suffix + "".join(stop or ())


@aim(outputs=("usage", "Word"))
def spell(text: str) -> Iterator[tuple[dict | None, str | None]]:
    yield {"prompt_tokens": 1}, None
    time.sleep(0.01)
    for word in text.split():
        if word == "no":
            raise Reject("not that one")
        yield None, word + " "
    yield {"prompt_tokens": 2, "completion_tokens": len(text.split())}, None


@aim(outputs=("finish_reason", "Seen"))
def seen(
    messages: list[dict],
    tools: list[dict] | None = None,
    tool_choice: str | dict | None = None,
    response_format: dict | None = None,
    finish: str = "stop",
) -> tuple[str, dict]:
    given = {"messages": messages, "tools": tools, "tool_choice": tool_choice, "response_format": response_format}
    return finish, {name: value for name, value in given.items() if value is not None}


@aim(outputs=("Text", "tool_calls"))
def planner(messages: list[dict], tools: list[dict], remark: str = "") -> Iterator[tuple[str, list[dict] | None]]:
    """Calls the first tool for each word, and then repeats what the tool said."""
    if messages[-1]["role"] == "tool":
        yield " and ".join(each["content"] for each in messages if each["role"] == "tool"), None
        return
    for word in messages[-1]["content"].split():
        yield "", [{"function": {"name": tools[0]["function"]["name"], "arguments": {"city": word}}}]
    yield remark, None


@aim
def join(left: str, right: str) -> str:
    return left + right


@aim
def greet(name: str = "world") -> str:
    return f"hello, {name}"


@aim
def welcome(greeting: str = "hello", name: str = "world") -> str:
    return f"{greeting}, {name}"


@aim
def translate(input: str, language: str, model: str = "small") -> str:
    return f"{input} in {language} by {model}"


@aim
def listen(audio: bytes, model: str = "small") -> str:
    return model


@aim
def double(number: int) -> int:
    return number * 2


@aim(outputs=("Vector", "usage"), batch=16)
def embed(text: list[str]) -> list[tuple[list[float], dict]]:
    """Gives a text's length, and the size of its batch."""
    if "no" in text:
        raise Reject("not that one")
    time.sleep(0.002)
    return [([len(each), 0.1, len(text)], {"prompt_tokens": 2}) for each in text]


@aim(outputs=("language", "Text", "duration"))
def hear(
    audio: Path, temperature: float = 0, timestamp_granularities: list[str] | None = None
) -> tuple[str, str, float]:
    return "en", f"{audio.read_text()} {audio.suffix} {temperature} {timestamp_granularities}", 1.5


@aim
def say(text: str, voice: str = "plain") -> Wav:
    return f"{voice}: {text}".encode()


@aim
def recite(text: str) -> Iterator[Wav]:
    for word in text.split():
        if word == "no":
            raise Reject("not that one")
        yield word.encode()


@aim(replicas=8)
def linger(path: str, context: Context) -> str:
    """Writes `started`, and `cancelled` once its caller has gone."""
    Path(path).write_text("started")
    context.progress(0.5)
    while not context.cancelled:
        time.sleep(0.01)
    Path(path).write_text("cancelled")
    return ""


@aim
def record(text: str) -> Path:
    """Gives a file that is too large to be kept in memory."""
    (path := Path(text)).write_bytes(b"sound" * 1_000_000)
    return path
