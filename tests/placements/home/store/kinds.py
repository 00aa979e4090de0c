"""One module of each kind. The tests run them unchanged in every placement."""

import asyncio
import decimal
import os
import subprocess
from collections.abc import AsyncIterator, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from aifu_server import Context, Reject, aim, shared

from ._signals import blocking_hold, hold, misbehave, note


@aim(outputs=("Text", "Data", "Process"))
def plain(text: str, context: Context, data: bytes | None = None) -> tuple[str, bytes | None, int]:
    order, _, path = text.partition(" ")
    misbehave(order)
    if order == "reject":
        raise Reject("say something else")
    if order == "hold":
        blocking_hold(path, context)
    if order == "deaf":
        note(f"{path}.began", f"{os.getpid()} {subprocess.Popen(['sleep', '600']).pid}")
        misbehave("spin")
    return text.upper() + context.settings["mark"], data and data[::-1], os.getpid()


@aim(replicas=2)
async def waits(path: str, context: Context) -> int:
    misbehave(path)
    context.progress(0.25)
    await hold(path, context)
    return os.getpid()


@shared
async def model(path: str, seconds: float) -> str:
    note(path)
    await asyncio.sleep(seconds)
    return "loaded"


@aim
async def brief(text: str, context: Context) -> str:
    order, _, path = text.partition(" ")
    misbehave(order)
    if order == "load":
        return await model(path, context.settings["timeout"] + 0.2)
    if order == "hold":
        await hold(path, context)
    return text


@aim
@dataclass
class Basket:
    items: list[str] = field(default_factory=list)

    def __call__(self, item: str) -> list[str]:
        self.items.append(item)
        misbehave(item)
        return self.items

    def close(self) -> None:
        if self.items and self.items[0].startswith("/"):
            note(self.items[0], len(self.items))


@aim
class Diary:
    def __init__(self) -> None:
        self.lines: list[str] = []

    async def __call__(self, line: str) -> int:
        misbehave(line)
        self.lines.append(line)
        return len(self.lines)

    async def close(self) -> None:
        if self.lines and self.lines[0].startswith("/"):
            note(self.lines[0], len(self.lines))


@aim(outputs="Number")
def count(last: int, path: str | None = None, then: str = "") -> Iterator[int]:
    try:
        for number in range(1, last + 1):
            if path:
                note(path, number)
            yield number
        misbehave(then)
    finally:
        if path:
            note(f"{path}.ended")


@aim(outputs="Total")
async def running_total(numbers: AsyncIterator[int]) -> AsyncIterator[int]:
    total = 0
    async for number in numbers:
        total += number
        yield total


@aim(batch=4)
async def batched(text: list[str], context: Context) -> list[str]:
    for each in text:
        order, _, path = each.partition(" ")
        misbehave(order)
        if order == "hold":
            await hold(path, context)
        if order == "reject":
            raise Reject("not this one")
    return [f"{each} of {len(text)}" for each in text if each != "vanish"]


_caller = ContextVar("caller", default="nobody")
decimal.getcontext()  # a file that touches it while it is imported makes one object for all later calls


def _swap_caller(name):
    seen = f"{_caller.get()} {decimal.getcontext().prec}"
    _caller.set(name)
    decimal.getcontext().prec = 5
    return seen


@aim
def last_caller(name: str) -> str:
    return _swap_caller(name)


@aim
def last_callers(name: str) -> Iterator[str]:
    yield _swap_caller(name)


_warmed = []


async def _warm(context: Context):
    _warmed.append(os.getpid())


@aim(warm=_warm)
def warmed(text: str) -> bool:
    print("printed", text)
    return _warmed == [os.getpid()]


@aim(retries=2)
def flaky(path: str, failures: int) -> int:
    note(path)
    if (tries := len(Path(path).read_text().splitlines())) <= failures:
        raise OSError(f"failure {tries}")
    return tries


@aim(replicas=2)
async def meeting(number: int, path: str) -> int:
    """The first item ends only after the second has."""
    while number == 1 and not Path(path).exists():
        await asyncio.sleep(0.01)
    Path(path).touch()
    return number


@aim
def whose(text: str, context: Context) -> list[str | None]:
    return [context.account, context.instance, context.request_id]
