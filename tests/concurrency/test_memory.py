"""The memory budget on its own. Its limit is 800 bytes here."""

import asyncio
import random

import pytest
from clocks import run_ready_tasks

from aifu_server.concurrency.memory import Hold, Memory
from aifu_server.model.errors import Busy


@pytest.fixture
def memory():
    return Memory(800, patience=60)


async def ask(memory, owner, size, queued=False):
    hold = Hold(memory, owner, queued)
    task = asyncio.create_task(hold.grow(size))
    await run_ready_tasks()
    return hold, task


async def test_one_owner_gets_half_and_then_waits_in_order(memory):
    asked = [await ask(memory, "a", size) for size in (200, 200, 200, 1)]
    assert [task.done() for _, task in asked] == [True, True, False, False]
    assert (await ask(memory, "b", 300))[1].done()
    asked[0][0].release()
    asked[1][0].release()
    await run_ready_tasks()
    assert all(task.done() for _, task in asked) and memory.used == 501


async def test_no_one_owner_keeps_another_waiting_however_much_it_has(memory):
    memory.count_queued("a", 800)
    assert (await ask(memory, "a", 5000))[1].done()
    assert (await ask(memory, "b", 700))[1].done()
    assert memory.may_queue("c", 100) and not memory.may_queue("c", 101) and not memory.may_queue("a", 1)
    _, late = await ask(memory, "c", 700)
    assert not late.done()
    late.cancel()


async def test_a_read_does_not_wait_behind_its_owners_queued_work(memory):
    work = [await ask(memory, "a", 400, queued=True) for _ in range(2)]
    assert not work[1][1].done()
    assert (await ask(memory, "a", 400))[1].done()
    work[1][1].cancel()


async def test_a_request_is_refused_when_nothing_moves_or_too_many_wait_but_queued_work_never(monkeypatch):
    memory = Memory(800, patience=0.05)
    work = [await ask(memory, "a", 400, queued=True) for _ in range(50)]
    with monkeypatch.context() as patch:  # so that no patience runs out before all have asked
        now = (loop := asyncio.get_running_loop()).time()
        patch.setattr(loop, "time", lambda: now)
        requests = [task for _, task in [await ask(memory, "a", 400) for _ in range(40)]]
    assert all(task.done() for task in requests[33:])
    outcomes = await asyncio.gather(*requests, return_exceptions=True)
    assert outcomes[0] is None and all(
        isinstance(each, Busy) and "memory_bytes" in each.detail for each in outcomes[1:]
    )
    for hold, task in work:
        await task
        hold.release()
    assert memory.used == 400


async def test_an_owner_is_congested_while_its_unsent_answers_take_half(memory):
    first, second = Hold(memory, "a"), Hold(memory, "a")
    await first.grow(700)
    first.answer(300)
    assert (memory.used, memory.congested) == (300, {})
    second.answer(101)
    waiter = asyncio.create_task(memory.congested["a"].wait())
    await run_ready_tasks()
    first.release()
    await waiter
    assert (memory.used, memory.congested) == (101, {})


@pytest.mark.parametrize("seed", range(5))
async def test_whatever_grows_ends_or_is_cancelled_all_get_through_and_nothing_stays_counted(memory, seed):
    chance, peak = random.Random(seed), 0

    async def work():
        nonlocal peak
        hold = memory.of_task(chance.choice("abcd"))
        for _ in range(chance.randint(1, 3)):
            await hold.grow(chance.randint(1, 100))
            peak = max(peak, memory.used)
            await asyncio.sleep(0)

    tasks = [asyncio.create_task(work()) for _ in range(60)]
    for task in chance.sample(tasks, 15):
        await asyncio.sleep(0)
        task.cancel()
    async with asyncio.timeout(10):
        outcomes = await asyncio.gather(*tasks, return_exceptions=True)
    await run_ready_tasks()
    assert outcomes.count(None) >= 45 and 400 < peak <= 1600
    assert not (memory.used or memory._lanes or memory._blocked or memory._of_tasks or memory._used_by)
