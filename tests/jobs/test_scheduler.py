"""Fair turns, on a clock that the test moves."""

import asyncio
import random

import pytest
from clocks import ManualClock, run_ready_tasks

from aifu_server.concurrency.tasks import Tasks
from aifu_server.model.errors import Unavailable
from aifu_server.service.jobs.scheduler import FairScheduler, SlotGroup, WorkQueue


class Disk:
    """Queues of items, each named by its tenant's letter and a number."""

    def __init__(self):
        self.clock = ManualClock()
        self.tasks = Tasks(self.clock)
        self.scheduler = FairScheduler(self.tasks, self.peek, self.work)
        self.due, self.running, self.started = {}, {}, []
        self.after_read = None

    async def peek(self, tenant, _, most):
        rows = sorted(((item, due) for item, due in self.due.items() if item[0] == tenant), key=lambda row: row[1])
        if action := self.after_read:
            self.after_read = None
            action()
        return rows[:most]

    async def work(self, item):
        self.started.append(item)
        self.running[item] = asyncio.get_running_loop().create_future()
        await self.running[item]
        del self.due[item]

    def put(self, item, delay=0, slots=2):
        self.due[item] = self.clock.now + delay
        self.scheduler.notify(WorkQueue(SlotGroup("all", slots), item[0], (item[0], "")), self.due[item])

    async def add(self, items, **options):
        for item in items.split():
            self.put(item, **options)
        await run_ready_tasks()

    async def finish(self, item):
        self.running.pop(item).set_result(None)
        await run_ready_tasks()


@pytest.fixture
async def disk():
    disk = Disk()
    yield disk
    await disk.tasks.close()


async def test_tenants_take_turns_and_each_keeps_its_order(disk):
    await disk.add("a1 a2 a3 b1 b2 c1", slots=1)
    while disk.running:
        assert len(disk.running) == 1
        await disk.finish(disk.started[-1])
    assert disk.started == ["a1", "b1", "c1", "a2", "b2", "a3"]


async def test_slow_work_does_not_gather_every_slot(disk):
    await disk.add("a1 a2 a3 b1 b2 b3")
    await disk.finish("b1")
    await disk.finish("b2")
    assert disk.started == ["a1", "b1", "b2", "b3"]
    await disk.finish("b3")
    assert list(disk.running) == ["a1", "a2"]


async def test_each_item_starts_when_it_is_due(disk):
    await disk.add("a1", delay=60)
    await disk.add("a2", delay=10)
    for seconds, started in [(9, []), (1, ["a2"]), (49, ["a2"]), (1, ["a2", "a1"])]:
        await disk.clock.advance(seconds)
        assert disk.started == started


async def test_an_item_that_arrives_during_a_read_is_not_missed(disk):
    await disk.add("a1")
    disk.after_read = lambda: disk.put("a2")
    await disk.finish("a1")
    assert disk.started == ["a1", "a2"]


async def test_a_read_or_an_item_that_fails_is_tried_again_after_a_pause(disk):
    def fail():
        raise Unavailable("The disk is away.")

    disk.after_read = fail
    await disk.add("a1")
    assert disk.started == []
    await disk.clock.advance(1)
    disk.running["a1"].set_exception(Unavailable("The disk is away."))
    await disk.clock.advance(0.9)
    assert disk.started == ["a1"]
    await disk.clock.advance(0.1)
    assert disk.started == ["a1", "a1"]


async def test_choosing_costs_no_more_when_a_tenant_that_must_wait_has_many_queues(disk):
    asked = []

    def admits(in_group, of_tenant, of_queue):
        asked.append(of_tenant)
        return not of_tenant

    disk.scheduler = FairScheduler(disk.tasks, disk.peek, disk.work, admits)
    await disk.add("a1")
    for number in range(1000):
        disk.scheduler.notify(WorkQueue(SlotGroup("all", 2), "a", ("a", str(number))))
    await disk.add("b1")
    assert disk.started == ["a1", "b1"] and len(asked) < 20


@pytest.mark.parametrize("seed", range(20))
async def test_named_items_start_once_and_in_order_whatever_happens_during_a_read(disk, seed):
    chance, finishing = random.Random(seed), {}
    queue = WorkQueue(SlotGroup("all", chance.choice([1, 3, 50])), "a", ("a", ""))

    async def turns():
        for _ in range(chance.randrange(6)):
            await asyncio.sleep(0)

    async def peek(*arguments):
        await turns()
        rows = await disk.peek(*arguments)
        await turns()
        return rows

    async def work(item):
        if disk.due.get(item, 1e99) > disk.clock.now:
            return False
        if item in finishing:
            left.append(f"{item} twice at once")
        disk.started.append(item)
        await finishing.setdefault(item, asyncio.Event()).wait()
        del finishing[item]
        if chance.random() < 0.1:
            disk.due[item] = disk.clock.now + chance.choice([0.001, 5])
            return False
        left.append(item)
        return bool(disk.due.pop(item))

    left, scheduler, items = [], FairScheduler(disk.tasks, peek, work), [f"a{number}" for number in range(300)]
    await disk.clock.advance(1)
    for item in items:
        disk.due[item] = disk.clock.now
        await turns()
        scheduler.notify(queue, new=item)
        if chance.random() < 0.05:
            for each in list(finishing.values()):
                each.set()
    for _ in range(2000):
        for each in list(finishing.values()):
            each.set()
        await disk.clock.advance(1)
        if not disk.due:
            break
    assert sorted(left) == sorted(items) and list(dict.fromkeys(disk.started)) == items


async def test_a_short_queue_of_named_items_is_never_read(disk):
    async def work(item):
        disk.started.append(item)
        return True

    scheduler = FairScheduler(disk.tasks, None, work)
    for item in ("a1", "a2", "a3"):
        scheduler.notify(WorkQueue(SlotGroup("all", 2), "a", ("a", "")), new=item)
    await run_ready_tasks()
    assert disk.started == ["a1", "a2", "a3"] and not scheduler._groups
