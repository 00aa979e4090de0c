import asyncio

import pytest
from clocks import run_ready_tasks

from aifu_server.concurrency.threads import Mailbox
from aifu_server.engine.calls.slots import Slots


@pytest.fixture
async def taken():
    """Two slots, neither of them free."""
    slots = Slots(2, Mailbox(asyncio.get_running_loop()))
    assert [slots.try_acquire() for _ in range(3)] == [0, 1, None]
    return slots


async def queue(slots, *wanted):
    tasks = [asyncio.create_task(slots.acquire(each)) for each in wanted]
    await run_ready_tasks()
    return tasks


async def results(tasks):
    await run_ready_tasks()
    return [task.result() if task.done() else None for task in tasks]


async def test_waiters_are_served_in_order_and_no_newcomer_passes_them(taken):
    waiters = await queue(taken, None, None)
    taken.release(1)
    assert taken.try_acquire() is None
    assert await results(waiters) == [1, None]
    assert taken.waiting == 1
    taken.release(0)
    assert await results(waiters) == [1, 0]


async def test_a_waiter_for_one_slot_does_not_hold_up_those_behind_it(taken):
    waiters = await queue(taken, 0, None)
    taken.release(1)
    assert await results(waiters) == [None, 1]
    taken.release(0)
    assert await results(waiters) == [0, 1]


@pytest.mark.parametrize("iterations", [0, 1], ids=["before it is served", "after it is served"])
async def test_a_cancelled_waiter_leaves_its_slot_to_the_next(taken, iterations):
    first, second = await queue(taken, None, None)
    taken.release(0)
    for _ in range(iterations):
        await asyncio.sleep(0)
    assert taken.waiting == 2 - iterations
    first.cancel()
    assert await results([second]) == [0]
    assert first.cancelled()
    assert (taken.waiting, taken.try_acquire()) == (0, None)


async def test_a_disabled_slot_goes_to_nobody_until_it_is_enabled(taken):
    taken.disable(frozenset({0}))
    taken.release(0)
    assert taken.try_acquire() is None
    waiters = await queue(taken, 0, None)
    taken.release(1)
    assert await results(waiters) == [1, None]
    taken.disable(frozenset())
    assert await results(waiters) == [1, 0]


async def test_slots_that_threads_release_are_never_lost_or_held_twice():
    slots, held = Slots(3, Mailbox(asyncio.get_running_loop())), set()

    def release(slot):
        held.remove(slot)
        slots.release(slot)

    async def use():
        for _ in range(30):
            slot = await slots.acquire()
            assert slot not in held
            held.add(slot)
            await asyncio.to_thread(release, slot)

    await asyncio.wait_for(asyncio.gather(*(use() for _ in range(8))), 20)
    assert {slots.try_acquire() for _ in range(4)} == {0, 1, 2, None}


async def test_a_free_slot_goes_to_the_account_that_had_the_fewest():
    slots, served = Slots(2, Mailbox(asyncio.get_running_loop())), []
    assert [slots.try_acquire(account="a") for _ in range(2)] == [0, 1]

    async def use(account):
        await slots.acquire(account=account)
        served.append(account)

    tasks = [asyncio.create_task(use(account)) for account in "aaabbc"]
    for _ in tasks:
        await run_ready_tasks()
        slots.release(0)  # the other one stays with a slow call
    await asyncio.gather(*tasks)
    assert "".join(served) == "bcbaaa"
