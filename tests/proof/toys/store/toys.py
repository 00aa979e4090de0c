"""A module of each kind, all on whole numbers, so that any output fits any input."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass

from aifu_server import Reject, aim

PRIME = 1009


@aim
def step(x: int) -> int:
    return (3 * x + 1) % PRIME


@aim
async def dawdle(x: int) -> int:
    await asyncio.sleep(0.001 if x % 8 == 0 else 0)
    return x + 1


@aim(batch=3)
def bunch(xs: list[int]) -> list[int]:
    if any(x % 17 == 5 for x in xs):
        raise Reject("not one of these")
    return [x + 2 for x in xs]


@aim
def picky(x: int) -> int:
    if x % 7 == 3:
        raise Reject("not this one")
    return x


@aim(outputs=("Low", "High"))
def fork(x: int) -> tuple[int | None, int | None]:
    return (x if x % 3 == 0 else None, x + 5 if x % 2 else None)


@aim
def add(x: int, y: int) -> int:
    return (x + 2 * y) % PRIME


@aim
def blend(x: int, y: int | None = None) -> int:
    return (2 * x + (500 if y is None else y)) % PRIME


@aim
def either(x: int | None = None, y: int | None = None) -> int:
    return (7 * (x or 0) + 11 * (y or 0) + (x is None)) % PRIME


@aim
def fan(x: int) -> Iterator[int]:
    """Often longer than a pipe."""
    yield from range(x, x + (0, 1, 12, 20)[x % 4])


@aim(outputs=("Low", "High"))
async def few(x: int) -> AsyncIterator[tuple[int | None, int | None]]:
    for each in range(x, x + x % 4):
        yield (each if each % 2 else None, each + 1 if each % 3 else None)


@aim
def brittle(x: int) -> Iterator[int]:
    yield from range(x, x + x % 3)
    if x % 5 == 0:
        raise Reject("no more")


@aim
def total(items: Iterator[int], y: int | None = None) -> int:
    return (sum(items) + (y or 0)) % PRIME


@aim
async def both(left: AsyncIterator[int] | None = None, right: AsyncIterator[int] | None = None) -> int:
    sums = [sum([each async for each in side]) if side else -1 for side in (left, right)]
    return (sums[0] + 2 * sums[1]) % PRIME


@aim
def ranked(items: Iterator[int]) -> Iterator[int]:
    yield from sorted(items)[:12]


@aim
async def echo(one: AsyncIterator[int]) -> AsyncIterator[int]:
    async for each in one:
        yield each + 2


@aim
async def first(one: AsyncIterator[int]) -> int:
    return await anext(one, -1)


@aim
@dataclass
class Keeper:
    held: int = 0

    def __call__(self, x: int) -> int:
        self.held = (5 * self.held + x) % PRIME
        if self.held % 23 == 1:
            raise Reject("after it has changed")
        return self.held
