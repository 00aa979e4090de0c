"""Loading before the first call, and trying a failed call again."""

import asyncio
from collections.abc import AsyncIterator
from dataclasses import dataclass

import pytest
from clocks import run_ready_tasks
from engine.calling import Caller

from aifu_server import Context, Reject, aim, shared
from aifu_server.engine.loading.inspection import InvalidModule, inspect_module
from aifu_server.model.errors import ModuleFailed, ModuleRejected, Unavailable


async def test_calls_wait_for_a_load_and_are_refused_while_it_fails_or_is_late(runtime, clock):
    attempts = []

    @shared
    async def load(context: Context):
        attempts.append(asyncio.get_running_loop().create_future())
        return await attempts[-1]

    @aim(warm=load, load_timeout=100, timeout=1)
    async def model(text: str, context: Context) -> str:
        return await load(context)

    caller = Caller(runtime, model)
    early = caller.start("")
    await clock.advance(50)
    assert not early.done()
    attempts[0].set_exception(OSError("a private path"))
    assert isinstance(error := await early, Unavailable) and "OSError" in error.detail and "private" not in error.detail
    await clock.advance(101)
    assert "[modules.model] load_timeout" in (await caller.start("")).detail and caller.module.placement.cold
    attempts[1].set_result("loaded")
    await run_ready_tasks()
    assert (await caller.start(""), len(attempts), caller.module.placement.cold) == ("loaded", 2, set())


async def test_a_load_that_two_modules_name_runs_once(runtime):
    loads = []

    def load():
        loads.append(1)

    @aim(warm=load)
    def first(text: str) -> str:
        return text

    @aim(warm=load)
    def second(text: str) -> int:
        return len(loads)

    assert await Caller(runtime, first, second).start("") == 1


@pytest.mark.parametrize(
    "options", [{"warm": "model"}, {"warm": lambda a, b: None}, {"retries": -1}, {"retries": True}, {"load_timeout": 0}]
)
def test_wrong_options_are_named(options):
    def module(text: str) -> str: ...

    with pytest.raises(InvalidModule, match=f"`{next(iter(options))}` must"):
        inspect_module(aim(**options)(module))


async def test_a_retry_pauses_and_starts_from_the_saved_state_and_a_rejection_is_final(runtime, clock):
    tries = []

    @aim(retries=2)
    @dataclass
    class Tally:
        total: int = 0

        async def __call__(self, amount: int) -> int:
            self.total += amount
            tries.append(clock.now)
            if amount < 0:
                raise Reject("negative")
            return self.total // (len(tries) == 3)

    caller = Caller(runtime, Tally)
    exchange = caller.start(5)
    await clock.advance(1)
    assert await exchange == 5 and tries[0] < tries[1] < tries[2]
    assert isinstance(await caller.start(-1), ModuleRejected) and len(tries) == 4


async def test_a_stream_is_tried_again_only_before_its_first_item(runtime, clock):
    tries = []

    @aim(retries=5)
    async def words(text: str) -> AsyncIterator[str]:
        tries.append(text)
        if len(tries) > 1:
            yield text
        raise OSError

    caller = Caller(runtime, words)
    exchange = caller.start("a")
    await clock.advance(60)
    assert isinstance(await exchange, ModuleFailed) and (len(tries), caller.items) == (2, ["a"])
