"""A generator in a thread may run a little ahead of the event loop, and nobody can tell but by its speed."""

import asyncio
import threading
from collections.abc import Iterator

import pytest
from engine.calling import Caller

from aifu_server import Reject, aim
from aifu_server.model.errors import ModuleRejected


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.001)


@pytest.mark.parametrize("count", [1, 2, 40, 1000])
async def test_every_item_comes_in_order_before_the_failure(runtime, count):
    @aim
    def numbers(count: int) -> Iterator[int]:
        yield from range(count)
        raise Reject("No more.")

    caller = Caller(runtime, numbers)
    assert isinstance(await caller.start(count), ModuleRejected)
    assert caller.items == list(range(count))


@pytest.mark.parametrize(("size", "most"), [(1, 16), (100_000, 10)])
async def test_an_unread_generator_stops_after_a_few_small_items_and_fewer_large_ones(runtime, size, most):
    made = []

    @aim
    def endless(size: int) -> Iterator[str]:
        while True:
            made.append(size)
            yield "x" * size

    caller = Caller(runtime, endless)
    caller.reading.clear()
    call = caller.start(size)
    await until(lambda: any(each.suspended for each in caller.module.placement.running_calls()))
    assert len(made) <= most
    caller.reading.set()
    await until(lambda: len(caller.items) > 2 * most)
    call.cancel()
    await until(lambda: not caller.module.running)


async def test_an_item_is_not_kept_waiting_for_the_next(runtime):
    may_go_on = threading.Semaphore(0)

    @aim
    def slow(count: int) -> Iterator[int]:
        for number in range(count):
            yield number
            assert may_go_on.acquire(timeout=20)

    caller = Caller(runtime, slow)
    call = caller.start(5)
    for count in range(1, 6):
        await until(lambda count=count: len(caller.items) == count)
        may_go_on.release()
    assert await call is None


async def test_one_replica_never_runs_two_generators_at_once(runtime):
    running = threading.Lock()

    @aim(replicas=1)
    def alone(count: int) -> Iterator[int]:
        for number in range(count):
            assert running.acquire(blocking=False)
            threading.Event().wait(0.0001)  # which lets another thread in
            running.release()
            yield number

    caller = Caller(runtime, alone)
    assert await asyncio.gather(*(caller.start(200) for _ in range(4))) == [None] * 4
    assert sorted(caller.items) == sorted([*range(200)] * 4)


async def test_a_pause_holds_a_generator_at_its_next_yield(runtime):
    made = []

    @aim
    def pausing(count: int) -> Iterator[int]:
        for number in range(count):
            made.append(number)
            caller.instance.paused |= number == 3
            yield number

    caller = Caller(runtime, pausing)
    call = caller.start(6)
    await until(lambda: any(each.suspended for each in caller.module.placement.running_calls()))
    assert made == [0, 1, 2, 3]
    caller.instance.paused = False
    caller.instance.resumed.fire()
    assert await call is None
    assert caller.items == list(range(6))
