import asyncio
import threading

from engine.calling import Caller

from aifu_server import Context, aim, shared
from aifu_server.model.errors import ModuleTimedOut


def sleeper(runtime, clock, **options):
    @aim(timeout=1, **options)
    async def sleep(seconds: float) -> float:
        await clock.sleep(seconds)
        return seconds

    return Caller(runtime, sleep)


async def test_each_call_expires_at_its_own_deadline(runtime, clock):
    caller = sleeper(runtime, clock)
    first = caller.start(9.0)
    await clock.advance(0.5)
    second, in_time = caller.start(9.0), caller.start(0.9)
    await clock.advance(0.49)
    assert not first.done()
    await clock.advance(0.07)
    assert isinstance(first.result(), ModuleTimedOut)
    assert not second.done()
    await clock.advance(0.5)
    assert isinstance(second.result(), ModuleTimedOut)
    assert in_time.result() == 0.9


async def test_waiting_for_a_slot_does_not_count_toward_the_timeout(runtime, clock):
    caller = sleeper(runtime, clock, replicas=1)
    calls = [caller.start(0.75) for _ in range(3)]
    await clock.advance(2.5)
    assert [call.result() for call in calls] == [0.75] * 3


async def test_the_timer_stops_when_no_call_runs_and_starts_with_the_next(runtime, clock):
    caller = sleeper(runtime, clock)
    caller.start(0.1)
    await clock.advance(0.3)
    assert not runtime.watchdog.ticking
    late = caller.start(9.0)
    await clock.advance(1.1)
    assert isinstance(late.result(), ModuleTimedOut)


async def test_loading_pauses_the_timeout_but_does_not_restart_it(runtime, clock):
    @shared
    async def weights():
        await clock.sleep(2)

    @shared
    async def model():
        await weights()
        await clock.sleep(2)

    @aim(timeout=1)
    async def infer(seconds: float) -> float:
        await clock.sleep(0.6)
        await model()
        await clock.sleep(seconds)
        return seconds

    call = Caller(runtime, infer).start(0.6)
    await clock.advance(4.95)
    assert not call.done()
    await clock.advance(0.15)
    assert isinstance(call.result(), ModuleTimedOut)


async def test_a_thread_that_hangs_loses_its_slot_and_is_counted_once(runtime, clock):
    may_end, told = threading.Event(), []

    @aim(timeout=1, replicas=1)
    def work(text: str, context: Context) -> str:
        if text == "hang":
            may_end.wait(20)
            told.append(context.cancelled)
        return text

    caller = Caller(runtime, work)
    hung = caller.start("hang")
    await clock.advance(1.1)
    assert isinstance(await hung, ModuleTimedOut)
    assert await asyncio.wait_for(caller.start("next"), 10) == "next"
    may_end.set()
    async with asyncio.timeout(10):
        while caller.module.placement.abandoned:
            await asyncio.sleep(0.001)
    assert told == [True]
    assert (caller.module.stats.calls, caller.module.stats.failures) == (2, 1)
    assert [caller.module.slots.try_acquire() for _ in range(2)] == [0, None]
