"""How closely the journal follows the server, seen from inside it."""

import asyncio
import sqlite3
from contextlib import closing

from clocks import ManualClock, run_ready_tasks
from harness import SAMPLES, stored, until

from aifu_server.home import Home
from aifu_server.model.codec import as_json
from aifu_server.model.lifecycle import Action
from aifu_server.model.sinks import Collector
from aifu_server.service.service import open_service
from aifu_server.settings import Settings

LAST = """
from dataclasses import dataclass
from aifu_server import aim
@aim
@dataclass
class Last:
    said: str = ""
    async def __call__(self, text: str) -> str:
        self.said = text or self.said
        return self.said
"""


def home_in(folder):
    (folder / "store").symlink_to(SAMPLES / "store")
    return Home(folder)


async def test_exchanges_run_no_further_ahead_of_the_journal_than_a_restart_reruns_alone(tmp_path):
    async with open_service(home_in(tmp_path), Settings()) as service:
        workflow = service.catalogue.shared("strip")
        await service.instances.start(await service.controllers.create("owner"), workflow)
        (instance,), window = service.instances.all(), service.modules.plan(workflow).window
        (port,), (output,) = instance.inputs, instance.outputs
        await instance.apply(Action.PAUSE)
        await asyncio.gather(*(instance.send(port, port.type.encode("a")) for _ in range(200)))
        with closing(sqlite3.connect(tmp_path / "data/state.db", timeout=30)) as other:
            await instance.apply(Action.RESUME)
            other.execute("BEGIN IMMEDIATE")  # as a slow disk would
            while instance.activity().running:
                await asyncio.sleep(0)
            assert window <= instance.activity().modules["strip"].calls <= 2 * window
            assert instance.describe()["queues"]["running"], "a client would take it for idle"
        items = [await instance.read(output, after=None, wait=None) for _ in range(200)]
        assert [item.sequence for item in items] == list(range(1, 201))


async def test_a_use_after_a_long_silence_is_written_at_once(tmp_path):
    clock = ManualClock()
    async with open_service(home_in(tmp_path), Settings(), clock) as service:
        controller = await service.controllers.create("owner")
        await clock.advance(80_000)
        service.controllers.find("owner", controller.id, controller.key)
        await run_ready_tasks()
        until(lambda: stored(tmp_path, "SELECT touched FROM controllers") == [(80_000,)])


async def test_a_controller_expires_after_its_idle_time_and_not_before(tmp_path):
    clock, settings = ManualClock(), Settings()
    async with open_service(home_in(tmp_path), settings, clock) as service:
        controller = await service.controllers.create("owner")
        await clock.advance(settings.limits.idle_seconds)
        assert service.controllers.idle() == []
        await clock.advance(1)
        assert service.controllers.idle() == [controller]


async def test_a_direct_exchange_shows_no_state_that_is_not_on_disk(tmp_path):
    (tmp_path / "store").mkdir()
    (tmp_path / "store/last.py").write_text(LAST)
    async with open_service(Home(tmp_path), Settings()) as service:
        await service.instances.start(await service.controllers.create("owner"), service.catalogue.shared("last"))
        (instance,) = service.instances.all()
        await instance.apply(Action.PAUSE)
        await instance.send(instance.inputs[0], instance.inputs[0].type.encode("a"))
        with closing(sqlite3.connect(tmp_path / "data/state.db", timeout=30)) as other:
            await instance.apply(Action.RESUME)
            other.execute("BEGIN IMMEDIATE")  # as a slow disk would
            asking = asyncio.create_task(instance.exchange([""], Collector(instance.outputs, as_json, 1000)))
            while instance.activity().modules["Last"].calls < 2:
                await asyncio.sleep(0)
            await run_ready_tasks()
            assert not asking.done()
        await asking
