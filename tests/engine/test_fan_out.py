"""A stream's items go through a module side by side, where it says that they may."""

import asyncio
from collections.abc import AsyncIterator

from clocks import run_ready_tasks
from engine.calling import Caller

from aifu_server import Context, Reject, aim
from aifu_server.engine.dataflow.exchange import InstanceContext
from aifu_server.model.errors import ModuleRejected


def source(made):
    @aim
    async def numbers(count: int) -> AsyncIterator[int]:
        for number in range(count):
            made.append(number)
            yield number

    return numbers


def gated(gates, **options):
    """A module whose call for each number waits for the result of `gates[number]`."""

    @aim(**options)
    async def wait(number: int) -> int:
        gates[number] = asyncio.get_running_loop().create_future()
        return await gates[number]

    return wait


async def test_items_come_out_in_order_as_soon_as_they_can_and_hold_the_generator_back(runtime):
    made, gates = [], {}
    caller = Caller(runtime, source(made), gated(gates, replicas=3))
    exchange = caller.start(10_000)
    await run_ready_tasks()
    gates[1].set_result(11)
    await run_ready_tasks()
    assert (list(gates), caller.items) == ([0, 1, 2], [])
    gates[0].set_result(10)
    await run_ready_tasks()
    assert (list(gates), caller.items) == ([0, 1, 2, 3, 4], [10, 11])
    assert len(made) <= 5 + 8
    exchange.cancel()
    await run_ready_tasks()
    assert gates[4].cancelled() and not runtime.running


async def test_without_replicas_or_batch_they_go_one_by_one(runtime):
    gates = {}
    exchange = Caller(runtime, source([]), gated(gates)).start(5)
    await run_ready_tasks()
    assert list(gates) == [0]
    exchange.cancel()


async def test_a_failure_lets_earlier_items_out_and_stops_later_ones(runtime):
    gates = {}
    caller = Caller(runtime, source([]), gated(gates, replicas=4))
    exchange = caller.start(10_000)
    await run_ready_tasks()
    gates[2].set_exception(Reject("the later"))
    gates[1].set_exception(Reject("the earlier"))
    await run_ready_tasks()
    gates[0].set_result(10)
    error = await exchange
    assert isinstance(error, ModuleRejected) and "the earlier" in error.detail
    assert (caller.items, list(gates), gates[3].cancelled()) == ([10], [0, 1, 2, 3], True)


async def test_items_fill_batches(runtime):
    @aim(batch=16)
    async def sizes(number: list[int]) -> list[int]:
        for _ in range(50):
            await asyncio.sleep(0)
        return [len(number)] * len(number)

    caller = Caller(runtime, source([]), sizes)
    await caller.start(160)
    assert set(caller.items[16:-16]) == {16}


async def test_generators_run_side_by_side_and_their_items_stay_in_order(runtime):
    second = asyncio.Event()

    @aim(replicas=2)
    async def twenty(number: int) -> AsyncIterator[int]:
        await second.wait() if number == 0 else second.set()
        for each in range(20):
            yield 20 * number + each

    caller = Caller(runtime, source([]), twenty)
    await caller.start(3)
    assert caller.items == list(range(60))


async def test_an_empty_stream_is_gathered_unless_its_generator_was_skipped(runtime):
    @aim
    async def total(items: AsyncIterator[int]) -> int:
        return sum([each async for each in items])

    caller = Caller(runtime, source([]), gated({}), total)
    assert (await caller.start(0), await caller.start(None)) == (0, None)


async def test_a_batch_names_only_what_all_its_items_share(runtime):
    @aim(batch=2)
    async def whose(number: list[int], context: Context) -> list[str]:
        return [f"{context.account} {context.instance}"] * len(number)

    runtime.account_name = str.upper
    caller = Caller(runtime, whose)
    exchanges = [caller.start(1, InstanceContext(name, owner="ann", id=name)) for name in "ab"]
    assert await asyncio.gather(*exchanges) == ["ANN None"] * 2
