"""The rerun lock, on a clock that the test moves."""

import asyncio

import pytest
from clocks import ManualClock, run_ready_tasks

from aifu_server.engine.instances.crash_retry import CrashRetry


class Reruns:
    def __init__(self):
        self.clock = ManualClock()
        self.retry = CrashRetry(self.clock)
        self.started, self.tasks, self.releases = [], {}, {}

    async def _hold(self, name, crashes):
        async with self.retry.lock(crashes) as self.releases[name]:
            self.started.append(name)
            await asyncio.Future()

    async def add(self, **crashes):
        self.tasks |= {name: asyncio.create_task(self._hold(name, count)) for name, count in crashes.items()}
        await run_ready_tasks()

    async def end(self, name):
        self.tasks[name].cancel()
        await run_ready_tasks()


@pytest.fixture
async def reruns():
    reruns = Reruns()
    yield reruns
    for name in reruns.tasks:
        await reruns.end(name)


async def test_reruns_go_one_at_a_time_with_the_fewest_crashes_first(reruns):
    await reruns.add(twice=2, once=1, once_more=1)
    assert reruns.started == ["once"]
    await reruns.end("once")
    assert reruns.started == ["once", "once_more"]
    await reruns.end("once_more")
    assert reruns.started == ["once", "once_more", "twice"]


async def test_a_first_rerun_holds_the_lock_for_two_seconds_and_a_later_one_to_its_end(reruns):
    await reruns.add(first=0, second=1, third=1)
    await reruns.clock.advance(1.9)
    assert reruns.started == ["first"]
    await reruns.clock.advance(3600)
    assert reruns.started == ["first", "second"]
    await reruns.end("first")
    assert reruns.started == ["first", "second"], "the end of a former holder frees nothing"


async def test_a_rerun_that_waits_for_its_client_can_release_the_lock(reruns):
    await reruns.add(held=1, other=1, last=1)
    for _ in range(2):
        reruns.releases["held"]()
        await run_ready_tasks()
        assert reruns.started == ["held", "other"]


async def test_a_waiter_that_is_cancelled_as_it_gets_the_lock_passes_it_on(reruns):
    await reruns.add(holder=1, gone=1, unlucky=1, last=1)
    await reruns.end("gone")
    reruns.releases["holder"]()
    await asyncio.sleep(0)
    await reruns.end("unlucky")
    assert reruns.started == ["holder", "last"]
