import pytest
from clocks import ManualClock

from aifu_server.concurrency.tasks import Tasks
from aifu_server.engine.calls.runtime import Runtime
from aifu_server.settings import Settings


@pytest.fixture
def clock():
    return ManualClock()


@pytest.fixture
async def runtime(clock):
    made = Runtime(Settings(), Tasks(clock))
    yield made
    await made.tasks.close()
