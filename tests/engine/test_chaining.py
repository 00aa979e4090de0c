import asyncio
import threading

import harness
import pytest
from engine.calling import Caller

from aifu_server import Reject, aim
from aifu_server.model.errors import ModuleRejected, ModuleTimedOut


class Chain:
    """Three thread modules in a row. The second one does what the text says."""

    def __init__(self, runtime):
        self.threads, self.holding, self.may_end = [], threading.Event(), threading.Event()

        def module(name):
            @aim(name=name, timeout=1)
            def code(text: str) -> str | None:
                self.threads.append(threading.get_ident())
                if name == "second" and text.startswith("hold"):
                    self.holding.set()
                    self.may_end.wait(20)
                if name == "second" and text.startswith("reject"):
                    raise Reject("no")
                return None if name == "second" and text.startswith("skip") else f"{text} {name}"

            return code

        self.caller = Caller(runtime, *map(module, ("first", "second", "third")))

    async def hold(self):
        call = self.caller.start("hold")
        assert await asyncio.to_thread(self.holding.wait, 10)
        return call


@pytest.fixture
def chain(runtime):
    made = Chain(runtime)
    yield made
    made.may_end.set()


async def until(condition):
    async with asyncio.timeout(10):
        while not condition():
            await asyncio.sleep(0.001)


async def test_a_thread_goes_on_to_the_next_module_without_the_loop(chain):
    call = await chain.hold()
    chain.may_end.set()
    harness.until(lambda: len(chain.threads) == 3)  # this blocks the loop
    assert chain.threads == chain.threads[:1] * 3
    assert await call == "hold first second third"


async def test_a_failure_or_a_missing_value_ends_the_chain(chain):
    error = await chain.caller.start("reject")
    assert (type(error), error.extra["module"]) == (ModuleRejected, "second")
    assert await chain.caller.start("skip") is None
    assert len(chain.threads) == 4


async def test_a_timeout_names_the_module_that_hung_and_its_thread_goes_no_further(chain, clock):
    call = await chain.hold()
    await clock.advance(1.1)
    error = await call
    assert (type(error), error.extra["module"]) == (ModuleTimedOut, "second")
    chain.may_end.set()
    await until(lambda: not chain.caller.modules[1].placement.abandoned)
    assert len(chain.threads) == 2


async def test_a_chain_waits_for_the_slot_of_a_busy_module(chain):
    third = chain.caller.modules[2]
    slots = list(iter(third.slots.try_acquire, None))
    call = chain.caller.start("a")
    await until(lambda: third.waiting)
    assert len(chain.threads) == 2
    third.slots.release(slots[0])
    assert await call == "a first second third"


async def test_a_pause_stops_a_chain_between_two_modules(chain):
    instance, call = chain.caller.instance, await chain.hold()
    instance.paused = True
    chain.may_end.set()
    await until(lambda: instance.resumed._waiters)
    assert len(chain.threads) == 2
    instance.paused = False
    instance.resumed.fire()
    assert await call == "hold first second third"
