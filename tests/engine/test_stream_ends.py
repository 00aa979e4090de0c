"""Streams that end early, begin late or meet single values, through the real engine."""

import asyncio
import threading
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass, field
from itertools import count

import pytest
from clocks import run_ready_tasks
from engine.calling import Caller

from aifu_server import Reject, aim
from aifu_server.model.errors import ModuleFailed, ModuleRejected


async def test_a_generator_that_fails_does_so_after_its_items_that_are_under_way(runtime):
    go = asyncio.Event()

    @aim
    async def three(start: int) -> AsyncIterator[int]:
        for number in range(start, start + 3):
            yield number
        raise Reject("no fourth")

    @aim(replicas=8)
    async def held(number: int) -> int:
        await go.wait()
        return -number

    caller = Caller(runtime, three, held)
    exchange = caller.start(1)
    await run_ready_tasks()
    assert not exchange.done()
    go.set()
    error = await exchange
    assert isinstance(error, ModuleRejected) and "no fourth" in error.detail and caller.items == [-1, -2, -3]


@pytest.mark.parametrize("replicas", [1, 4])
async def test_an_endless_stream_ends_when_its_reader_has_enough(runtime, replicas):
    @aim
    async def endless(start: int) -> AsyncIterator[int]:
        for number in count(start):
            yield number

    @aim(replicas=replicas)
    async def double(number: int) -> int:
        return 2 * number

    @aim
    async def first_three(items: AsyncIterator[int]) -> list[int]:
        return [await anext(items) for _ in range(3)]

    assert list(await Caller(runtime, endless, double, first_three).start(1)) == [2, 4, 6]
    assert not runtime.running


@pytest.mark.parametrize("runs", ["thread", "loop"])
async def test_a_single_value_is_a_stream_of_one_and_its_failure_is_the_readers(runtime, runs):
    @aim
    def positive(number: int) -> int:
        if number < 0:
            raise Reject("below zero")
        return number

    @aim(runs=runs)
    def gather(items: Iterator[int]) -> str:
        return str(list(items))

    caller = Caller(runtime, positive, gather)
    assert (await caller.start(7), await caller.start(None)) == ("[7]", None)
    assert "below zero" in (await caller.start(-1)).detail


async def test_a_field_that_cannot_be_saved_fails_the_call_and_names_the_cure(runtime):
    @aim
    @dataclass
    class Keeper:
        kept: list[object] = field(default_factory=list)

        def __call__(self, lock: bool) -> int:
            self.kept.append(threading.Lock() if lock else 0)
            return len(self.kept)

    caller = Caller(runtime, Keeper)
    error = await caller.start(True)
    assert isinstance(error, ModuleFailed) and "cannot be saved" in error.detail and "@shared" in error.detail
    assert await caller.start(False) == 1
