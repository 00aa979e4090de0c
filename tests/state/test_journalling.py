"""How closely the journal follows the server, seen from inside it."""

import asyncio
import sqlite3
import time
from contextlib import closing

from harness import SAMPLES

from aifu_server.home import Home
from aifu_server.model.lifecycle import Action, State, Status
from aifu_server.service.service import open_service
from aifu_server.settings import Settings


def home_in(folder):
    (folder / "store").symlink_to(SAMPLES / "store")
    return Home(folder)


async def test_exchanges_run_no_further_ahead_of_the_journal_than_a_restart_suspects(tmp_path):
    async with open_service(home_in(tmp_path), Settings()) as service:
        await service.instances.start(await service.controllers.create("owner"), service.catalogue.shared("strip"))
        instance = service.instances.all()[0].instance
        port, window = instance.inbox.ports[0], instance.setup.plan.window
        await instance.apply(Action.PAUSE)
        await asyncio.gather(*(instance.send(port, port.type.encode("a")) for _ in range(200)))
        with closing(sqlite3.connect(tmp_path / "data/state.db", timeout=30)) as other:
            other.execute("BEGIN IMMEDIATE")  # as a slow disk would
            instance.enter(Status(State.ACTIVE, time.time()))
            while instance.dispatcher.tasks:
                await asyncio.sleep(0)
            assert window <= instance.environment.stats["strip"].calls <= 2 * window
        assert [(await instance.read(instance.outboxes[0])).sequence for _ in range(200)] == list(range(1, 201))


async def test_a_touch_after_a_long_silence_is_written_at_once(tmp_path):
    async with open_service(home_in(tmp_path), Settings()) as service:
        controller = await service.controllers.create("owner")
        controller.recorded -= 86_000
        service.controllers.find("owner", controller.id, controller.key)
        await service.database.commit("owner", [])
        assert await service.database.rows("SELECT touched FROM controllers") == [(controller.touched,)]
