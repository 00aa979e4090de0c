import pytest
from engine.calling import Caller

from aifu_server import Reject, aim, shared
from aifu_server.engine.dataflow.exchange import InstanceContext
from aifu_server.model.errors import ModuleRejected, ModuleTimedOut


@pytest.fixture
def batches():
    return []


@pytest.fixture
def caller(runtime, clock, batches):
    """A batch takes a second, and its timeout is 5.5."""

    @shared
    async def model():
        await clock.sleep(10)

    @aim(batch=8, timeout=5.5)
    async def upper(text: list[str]) -> list[str]:
        batches.append("".join(text))
        if "@" in text:
            await model()
        if "!" in text:
            await clock.sleep(1)
            raise Reject("no")
        await clock.sleep(1000 if "~" in text else 1)
        return [each.upper() for each in text]

    return Caller(runtime, upper)


def outcomes(calls):
    """Writes a timeout as ~, a rejection as !, and a call that still waits as ?."""
    marks = {ModuleTimedOut: "~", ModuleRejected: "!"}
    return "".join(marks.get(type(call.result()), call.result()) if call.done() else "?" for call in calls)


async def test_a_batch_takes_what_is_waiting_when_the_slot_comes_free(caller, clock, batches):
    calls = [caller.start("a")]
    await clock.advance(0.5)
    calls += map(caller.start, "bcdefghijk")
    await clock.advance(0.1)
    assert (caller.module.running, caller.module.waiting) == (1, 10)
    await clock.advance(2.5)
    assert batches == ["a", "bcdefghi", "jk"]
    assert outcomes(calls) == "ABCDEFGHIJK"


async def test_a_bad_item_fails_alone(caller, clock, batches):
    calls = list(map(caller.start, "a!cd"))
    await clock.advance(5.1)
    assert batches == ["a!cd", "a!", "a", "!", "cd"]
    assert outcomes(calls) == "A!CD"
    assert caller.instance.stats["upper"].failures == 1


async def test_a_batch_that_times_out_fails_whole_in_one_call(caller, clock, batches):
    calls = list(map(caller.start, "abc~efgh"))
    await clock.advance(5.6)
    assert outcomes(calls) == "~" * 8
    stats = caller.instance.stats["upper"]
    assert (stats.calls, stats.failures) == (8, 8)
    later = caller.start("z")
    await clock.advance(1.1)
    assert (batches, later.result()) == (["abc~efgh", "z"], "Z")


async def test_the_calls_that_bisect_a_batch_share_one_timeout(caller, clock, batches):
    calls = list(map(caller.start, "a!!!!!!h"))
    await clock.advance(5.4)
    assert outcomes(calls) == "A!??????"
    await clock.advance(0.2)
    assert outcomes(calls) == "A!~~~~~~"
    assert batches == ["a!!!!!!h", "a!!!", "a!", "a", "!", "!!"]
    assert caller.instance.stats["upper"].failures == 7
    assert caller.module.slots.try_acquire() == 0


async def test_neither_loading_nor_waiting_for_the_slot_uses_up_the_shared_timeout(caller, clock, batches):
    calls = list(map(caller.start, "@!"))
    await clock.advance(0.5)
    hung = caller.start("~")
    await clock.advance(19)
    assert batches == ["@!", "~", "@", "!"]
    assert outcomes([*calls, hung]) == "@!~"


async def test_an_item_whose_instance_is_paused_waits_for_a_later_batch(caller, clock, batches):
    other = InstanceContext("other")
    caller.start("a")
    await clock.advance(0.5)
    calls = [caller.start("b", other), caller.start("c")]
    await clock.advance(0.1)
    other.paused = True
    await clock.advance(3)
    assert outcomes(calls) == "?C"
    other.paused = False
    other.resumed.fire()
    await clock.advance(1.1)
    assert (batches, outcomes(calls)) == (["a", "c", "b"], "BC")


async def test_a_batch_is_cancelled_once_all_its_items_are(caller, clock):
    first, second = map(caller.start, "a~")
    await clock.advance(0.1)
    first.cancel()
    await clock.advance(0.1)
    assert caller.module.running == 1
    second.cancel()
    await clock.advance(0.1)
    assert (caller.module.running, caller.module.slots.try_acquire()) == (0, 0)


async def test_accounts_take_turns_for_the_places_in_a_batch(caller, clock, batches):
    one, two = InstanceContext("1", owner="one"), InstanceContext("2", owner="two")
    calls = [caller.start(text, one) for text in "abcdefghijklmnopqr"]
    await clock.advance(0.5)
    calls += [caller.start(text, two) for text in "xyz"]
    await clock.advance(3)
    assert batches == ["abcdefgh", "xiyjzklm", "nopqr"] and all(call.done() for call in calls)
