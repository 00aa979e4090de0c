"""`service.runs`, through which every protocol runs a workflow."""

import asyncio

import pytest
from clocks import ManualClock, run_ready_tasks

from aifu_server.home import Home
from aifu_server.model.codec import as_json
from aifu_server.model.errors import Busy, ModuleRejected, ModuleTimedOut, Unavailable
from aifu_server.service.runs import Run
from aifu_server.service.service import open_service
from aifu_server.settings import Settings

STORE = """
import asyncio
from collections.abc import AsyncIterator
from pathlib import Path
from aifu_server import Reject, aim

@aim
async def count(limit: int) -> AsyncIterator[int]:
    for number in range(limit):
        yield number
    raise Reject("No more.")

@aim
async def hang(path: str) -> AsyncIterator[str]:
    try:
        yield "begun"
        await asyncio.Future()
    finally:
        Path(path).touch()
"""


@pytest.fixture
async def service(tmp_path):
    (tmp_path / "store").mkdir()
    (tmp_path / "store/runs.py").write_text(STORE)
    async with open_service(Home(tmp_path), Settings(), ManualClock()) as service:
        yield service


def run(service, name, value, owner="me", **options):
    return Run(owner, service.catalogue.shared(name), [value], as_json, **options)


async def started(service, *arguments, **options):
    task = asyncio.create_task(service.runs.call(run(service, *arguments, **options)))
    await run_ready_tasks()
    return task


async def test_a_stream_gives_every_message_before_its_failure(service):
    seen = []
    with pytest.raises(ModuleRejected):
        async with service.runs.stream(run(service, "count", 50)) as outputs:
            async for port, value in outputs:
                seen.append((port.name, value))
    assert seen == [("Output", number) for number in range(50)]


async def test_a_stream_that_is_not_read_holds_its_generator_back(service):
    async with service.runs.stream(run(service, "count", 10**9)) as outputs:
        await run_ready_tasks()  # which returns only once the generator is waiting
        assert (await outputs.take())[0].value == 0


async def test_leaving_a_stream_cancels_its_run(service, tmp_path):
    async with service.runs.stream(run(service, "hang", f"{tmp_path}/ended")) as outputs:
        assert (await outputs.take())[0].value == "begun"
    await run_ready_tasks()
    assert (tmp_path / "ended").exists()


async def test_a_run_ends_at_its_deadline(service, tmp_path):
    task = await started(service, "hang", f"{tmp_path}/ended", seconds=5)
    await service.tasks.clock.advance(4.9)
    assert not task.done()
    await service.tasks.clock.advance(0.1)
    assert isinstance(task.exception(), ModuleTimedOut)
    assert (tmp_path / "ended").exists()


async def test_one_owner_at_its_limit_does_not_stop_another(service, tmp_path):
    tasks = [await started(service, "hang", f"{tmp_path}/x", owner, most_at_once=1) for owner in "aab"]
    assert [task.done() and type(task.exception()) for task in tasks] == [False, Busy, False]
    for task in tasks:
        task.cancel()


async def test_a_server_that_is_stopping_takes_no_run(service):
    service.tasks.closing = True
    with pytest.raises(Unavailable, match="shutting down"):
        await service.runs.call(run(service, "count", 1))
