"""Sessions from inside the service, on a clock that the test moves; and across deploys, from outside."""

import asyncio
import gc
import json
import subprocess
import weakref

import pytest
from clocks import ManualClock
from harness import ok, stored

from aifu_server.home import Home
from aifu_server.model.codec import as_json
from aifu_server.model.errors import Busy, NotFound
from aifu_server.model.messages import Change, Kind, Message
from aifu_server.model.sinks import Collector
from aifu_server.service import sessions
from aifu_server.service.service import open_service
from aifu_server.settings import Limits, Settings

STORE = """
from dataclasses import dataclass, field
from pathlib import Path
from aifu_server import aim

@aim
@dataclass
class Chat:
    said: list[str] = field(default_factory=list)
    def __call__(self, text: str) -> str:
        self.said.append(text)
        return " ".join(self.said)
    def close(self):
        with Path(__file__).with_name("closed").open("a") as file:
            print(self.said[0][:10], file=file)

@aim
class Plain:
    count = 0
    def __call__(self, text: str) -> int:
        self.count += 1
        return self.count
"""
DAY = 86_400


@pytest.fixture
async def service(tmp_path):
    (tmp_path / "store").mkdir()
    (tmp_path / "store/chat.py").write_text(STORE)
    async with open_service(Home(tmp_path), Settings(limits=Limits(instances=5)), ManualClock()) as service:
        yield service


async def say(service, text, key="k", account="me", workflow="chat"):
    async with service.sessions.use(account, service.catalogue.shared(workflow), key) as session:
        await session.exchange([text], collector := Collector(session.outputs, as_json, 1 << 30))
    return collector.outputs["Output"]


async def later(service, seconds, removed=()):
    await service.tasks.clock.advance(seconds)
    await service.sessions.keep_house(set(removed))


def stored_bytes(service):
    return service.sessions._factory.stored["me"].used


async def test_first_requests_at_once_make_one_session_and_another_account_has_its_own(service, tmp_path):
    assert sorted(await asyncio.gather(*(say(service, "a") for _ in range(3)))) == ["a", "a a", "a a a"]
    assert await say(service, "b", account="other") == "b"
    assert stored(tmp_path, "SELECT account FROM sessions ORDER BY account") == [("me",), ("other",)]


async def test_an_idle_session_leaves_memory_and_comes_back_whole(service, tmp_path):
    large = "x" * 5_000_000
    await say(service, large)
    before = stored_bytes(service)
    await later(service, 31)
    assert not service.sessions._loaded and (tmp_path / "store/closed").read_text() == "x" * 10 + "\n"
    assert stored_bytes(service) == before > len(large)
    assert await say(service, "b") == large + " b"
    await later(service, 31)
    await service.sessions.delete("me", "CHAT", "k")
    assert (stored_bytes(service), stored(tmp_path, "SELECT * FROM messages")) == (0, [])


async def test_an_answer_that_is_kept_just_as_its_reader_hangs_up_is_counted(service, tmp_path):
    async with (
        service.sessions.use("me", service.catalogue.shared("chat"), "k") as session,
        session.stream_once(["a"], 1, "key", lambda port, value: value.encode(), 1000),
    ):
        while not any(task.done() for task in session._instance._scheduler.running):
            await asyncio.sleep(0)
    assert stored(tmp_path, "SELECT answer FROM receipts") == [(b"a",)]
    await service.sessions.delete("me", "chat", "k")
    assert stored_bytes(service) == 0


async def test_an_answer_that_is_still_on_its_way_to_disk_is_freed_with_its_owner(service, tmp_path):
    forgetting = []

    def answer():
        if not forgetting:
            forgetting.append(asyncio.create_task(service.idempotency.forget([session.id])))
        return b"a"

    async with service.sessions.use("me", service.catalogue.shared("chat"), "k") as session:
        large = "x" * 5_000_000  # so that the state takes several commits
        await session.exchange_once([large], 1, Collector([None], as_json, 1), "key", "", answer)
    await forgetting[0]
    assert stored(tmp_path, "SELECT answer FROM receipts") == []
    await service.sessions.delete("me", "chat", "k")
    assert stored_bytes(service) == 0


async def test_a_session_that_leaves_memory_is_freed_without_the_garbage_collector(service):
    await say(service, "a")
    [engine] = [weakref.ref(each.served.engine) for each in service.sessions._loaded.values()]
    await say(service, "b", key="other")  # the database's writer holds on to its last write
    gc.disable()
    try:
        await later(service, 31)
        assert engine() is None
    finally:
        gc.enable()


async def test_a_changed_chunk_keeps_its_row_unless_the_same_change_removes_it(service, tmp_path):
    async def write(added, removed):
        done = asyncio.get_running_loop().create_future()
        service.sessions._messages.write("me", Change(added, removed=removed), (), done.set_result, True, "me")
        assert await done is None
        return stored(tmp_path, "SELECT id, data FROM messages")

    a, b, c, d = (Message(Kind.STATE, "chat", data, 1) for data in (b"a", b"b", b"c", b"d"))
    [(row, _)] = await write([a], [])
    assert await write([b], [a]) == [(row, b"b")]
    assert await write([c, d], [b, c]) == [(d.id, b"d")]


async def test_a_session_whose_state_is_not_saved_stays_in_memory(service):
    await say(service, "a", workflow="plain")
    await later(service, DAY)
    assert await say(service, "a", workflow="plain") == 2


async def test_past_the_most_in_memory_the_oldest_leaves(service, monkeypatch):
    monkeypatch.setattr(sessions, "_MOST_IDLE", 2)
    for turn in ("a", "a a", "a a a"):
        assert await asyncio.gather(*(say(service, "a", key) for key in "12")) == [turn] * 2
        assert [await say(service, "a", key) for key in "345"] == [turn] * 3
    assert sum(bool(each.version) for each in service.sessions._loaded.values()) <= 3


async def test_a_session_ends_when_it_has_been_unused_for_long_enough(service, tmp_path):
    for key in ("used", "forgotten"):
        await say(service, "a", key)
    await later(service, 29 * DAY)
    await say(service, "b", "used")
    await later(service, 2 * DAY)
    assert stored(tmp_path, "SELECT key FROM sessions") == [("used",)]
    await service.tasks.clock.advance(29 * DAY)
    assert await say(service, "c", "used") == "c", "also before housekeeping has come"


async def test_sessions_count_among_instances_and_go_with_their_account(service):
    for key in "abcd":
        await say(service, "a", key)
    await service.instances.start(await service.controllers.create("me"), service.catalogue.shared("chat"))
    with pytest.raises(Busy, match="instances"):
        await say(service, "a", "one too many")
    await later(service, 1, removed=["me"])
    with pytest.raises(NotFound):
        await service.sessions.delete("me", "chat", "a")
    assert await say(service, "a", "now there is room") == "a"


async def test_a_caller_who_leaves_while_a_session_loads_does_not_keep_it_in_memory(service):
    left = asyncio.create_task(say(service, "a"))
    await asyncio.sleep(0)
    left.cancel()
    assert await say(service, "b") == "b"
    await later(service, 31)
    assert not service.sessions._loaded


@pytest.mark.slow
def test_state_is_checked_before_a_deploy_and_waits_for_code_that_fits(own_server):
    server = own_server(files={"store/chat.py": STORE}, samples=None)

    def say(text):
        return server.http.post("/aifu/v1/run/chat", content=text, headers={"AIFU-Session": "k"})

    def check():
        done = subprocess.run(server.command("check", "--state", "--json"), capture_output=True, text=True)
        return done.returncode, json.loads(done.stdout)

    instance = server.instance("chat")
    ok(say("a")), ok(instance.post("/Exchange", content="a"))
    assert check() == (0, {"valid": True, "checked": 2, "problems": []})
    server.write("store/chat.py", STORE.replace("list[str]", "list[int]"))
    status, report = check()
    assert (status, [each["kind"] for each in report["problems"]]) == (1, ["instance", "session"])
    server.crash_and_restart()
    assert "Chat.said does not fit" in ok(say("b"), 409).json()["reason"]
    assert instance.status()["state"] == "PAUSED" and "Chat.said does not fit" in instance.status()["reason"]
    server.write("store/chat.py", STORE)
    server.crash_and_restart()
    assert ok(say("c")).text == ok(instance.post("/Exchange", content="c")).text == "a c"
