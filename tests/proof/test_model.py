"""The engine and the journal against `reference`: random graphs, used by a client that acts at random."""

import asyncio
import json
import random
import shutil
import sqlite3
from contextlib import AsyncExitStack, closing, suppress
from functools import cache
from pathlib import Path

import pytest
from harness import stored
from proof.reference import DONE, FAILED, ContinuousPass, Gathering, Pass

from aifu_server.engine.loading.store import load_store
from aifu_server.home import Home
from aifu_server.model.codec import as_json
from aifu_server.model.errors import Busy, Conflict, Interrupted, ModuleRejected, Refused
from aifu_server.model.jobs import ROW_BYTES
from aifu_server.model.lifecycle import Action, State
from aifu_server.model.messages import Kind
from aifu_server.model.sinks import Collector
from aifu_server.service.service import open_service
from aifu_server.service.workflows.version import DescriptionSource, link_text
from aifu_server.settings import Settings

TOYS = Path(__file__).parent / "toys"
CUT = "cut"
HUNG_SECONDS = 60
JOINS = ["add", "add", "blend", "blend", "either", "total", "echo", "few", "picky", "Keeper", "bunch", "dawdle"]


@cache
def toys():
    return {spec.signature.name: spec.signature for spec, _ in load_store(TOYS / "store").found.values()}


def random_description(chance):
    names = chance.choices(list(toys()), k=chance.randint(1, 7))
    if chance.random() < 0.4:  # a long stream that meets what has waited for its end, which is where hangs hide
        names = ["fan", chance.choice(["total", "both", "ranked"]), *chance.choices(JOINS, k=chance.randint(1, 3))]
    modules = {f"m{index}": toys()[name] for index, name in enumerate(names)}
    ends = {label: [f"{label}.{port.name}" for port in each.outputs] for label, each in modules.items()}
    inputs, earlier, channels = ["A", "B", "C"][: chance.randint(1, 3)], [], []
    for label, signature in modules.items():
        for port in signature.inputs:
            # The order in which several channels fill an iterator is open, so `one`, which minds it, gets one.
            count = 1 if port.name == "one" else chance.choice([0 if port.optional else 1, 1, 1, 1, 2])
            for _ in range(count):
                choices = earlier if earlier and chance.random() < 0.75 else inputs
                if port.optional and chance.random() < 0.2:
                    choices = ends[chance.choice(list(ends))]
                channels.append(f"{chance.choice(choices)} -> {label}.{port.name}")
        earlier += ends[label]
    for output in ["X", "Y", "Z"][: chance.randint(1, 3)]:
        channels += [f"{chance.choice(earlier[-5:])} -> {output}" for _ in range(chance.choice([1, 1, 2, 3]))]
    return {"channels": list(dict.fromkeys(channels)), "modules": {key: each.name for key, each in modules.items()}}


def random_settings(chance):
    limits = {
        "queue_messages": chance.choice([1, 2, 5, 1024]),
        "queue_bytes": chance.choice([1 << 16, 1 << 28]),
        "memory_bytes": chance.choice([1, 1 << 28]),
    }
    modules = {
        name: {"runs": chance.choice(["loop", "thread"]), "replicas": chance.choice([1, 3, 32])} for name in toys()
    }
    return Settings.model_validate({"limits": limits, "modules": modules, "state": {"sync": "normal"}})


class Scenario:
    def __init__(self, seed, folder, description, mode):
        self.mode, self.continuous = mode, mode == "continuous"
        self.Pass = ContinuousPass if self.continuous else Pass
        self.chance = random.Random(seed)
        self.folder = folder
        self.description = description
        self.settings = random_settings(self.chance)
        self.stack = AsyncExitStack()
        self.restarts = 0

    async def open(self):
        self.service = await self.stack.enter_async_context(open_service(Home(self.folder), self.settings))
        await self.service.start(set)

    @property
    def instance(self):
        return self.service.instances.all()[0]._instance

    async def begin(self):
        (self.folder / "store").symlink_to(TOYS / "store")
        await self.open()
        workflow = self.workflow()
        self.graph = workflow.graph
        self.code = {spec.signature.name: spec.code for spec, _ in self.service.catalogue.store.found.values()}
        await self.service.instances.start(await self.service.controllers.create("owner"), workflow, mode=self.mode)
        self.stateful = self.service.instances.all()[0].stateful
        self.sent = Gathering(self.graph.inputs, self.continuous)
        self.heard = [[] for _ in self.graph.outputs]
        self.state = State.ACTIVE

    def workflow(self):
        catalogue, given = self.service.catalogue, self.description
        while True:
            self.description = given or random_description(self.chance)
            with suppress(() if given else Refused):
                text = DescriptionSource("random", json.dumps(self.description).encode())
                workflow = link_text(text, catalogue.find, catalogue.names)
                if workflow.graph.inputs and all(len(node.scope) <= 2 for node in workflow.graph.nodes):
                    return workflow

    def values(self):
        skips = [port.optional and self.chance.random() < 0.4 for port in self.graph.inputs]
        return [None if skip else self.chance.randrange(1000) for skip in skips]

    # What the client may do

    async def send_whole(self):
        values = self.values()
        pairs = zip(self.graph.inputs, values, strict=True)
        with suppress(Busy):
            number = await self.instance.send_whole({p.name: p.type.encode(v) for p, v in pairs if v is not None})
            self.sent.whole(values)
            assert number == len(self.sent.exchanges)

    async def send_part(self):
        index, value = self.chance.randrange(len(self.graph.inputs)), self.chance.randrange(1000)
        port = self.graph.inputs[index]
        with suppress(Busy):
            await self.instance.send(port, port.type.encode(value))
            self.sent.part(index, value)

    async def read_some(self):
        port, lossless = self.chance.randrange(len(self.heard)), self.chance.random() < 0.5
        with suppress(Conflict):
            for _ in range(self.chance.randint(1, 8)):
                await self.read(port, lossless, wait=self.chance.choice([0, 0, 0.002]))
        await self.instance.flush()  # the exchange that a read has started

    async def read(self, port, lossless, wait):
        heard, output = self.heard[port], self.graph.outputs[port]
        self.sent.read()
        item = await self.instance.read(output, after=len(heard) if lossless else None, wait=wait)
        if item is None:
            return False
        if item.kind is Kind.ERROR:
            value = {ModuleRejected: FAILED, Interrupted: CUT}.get(type(item.error), item.error.detail)
        else:
            value = DONE if item.kind is Kind.DONE else output.type.decode(item.data)
        if item.sequence == len(heard) + 1:
            heard.append((item.exchange, value))
        else:
            assert not lossless and heard[item.sequence - 1] == (item.exchange, value)
        return True

    async def pause_or_resume(self):
        action = self.chance.choice([Action.PAUSE, Action.RESUME, Action.RESUME])
        await self.instance.apply(action)
        self.state = State.PAUSED if action is Action.PAUSE else State.ACTIVE

    async def ask_directly(self):
        if self.stateful or self.state is State.PAUSED:
            return
        values, answer = self.values(), Collector(self.graph.outputs, as_json, 1 << 28)
        expected = await self.Pass(self.graph, self.code, values, {}).outputs()
        with suppress(ModuleRejected):
            await self.instance.exchange(values, answer)
            assert not any(FAILED in items for items in expected)
        for port, items in zip(self.graph.outputs, expected, strict=True):
            messages = [item for item in items if isinstance(item, int)]
            got = answer.outputs.get(port.name)
            assert messages == ([] if got is None else got if port.stream else [got])

    async def linger(self):
        await asyncio.sleep(self.chance.choice([0, 0.001, 0.003]))

    async def crash(self):
        """The next server sees the journal as it is at this moment, and nothing of the orderly end that follows."""
        data, copy = self.folder / "data", self.folder / "copy.db"
        with closing(sqlite3.connect(data / "state.db")) as source, closing(sqlite3.connect(copy)) as target:
            source.backup(target)
        await self.stack.aclose()
        shutil.rmtree(data)
        copy.rename(Home(self.folder).data() / "state.db")
        self.restarts += 1
        await self.open()

    # The verdict

    def finished(self, port):
        stream = self.graph.outputs[port].stream
        return sum(not (stream and isinstance(value, int)) for _, value in self.heard[port])

    async def drain(self):
        await self.instance.apply(Action.RESUME)
        for port in range(len(self.heard)):
            with suppress(Conflict):
                await self.read(port, True, wait=0)

        async def drain_port(port):
            while self.finished(port) < len(self.sent.exchanges):
                await self.read(port, True, wait=HUNG_SECONDS)

        if not self.continuous:
            await asyncio.gather(*map(drain_port, range(len(self.heard))))
        idle = not self.continuous
        while not idle:  # nothing marks the end of an exchange
            await self.instance.flush()
            activity = self.instance.activity()
            idle = not (
                self.instance.in_use or activity.running or any(each.messages for each in activity.inputs.values())
            )
            for port in range(len(self.heard)):
                while await self.read(port, True, wait=0):
                    idle = False

    async def compare(self):
        state = {}
        for heard in self.heard:
            assert [number for number, _ in heard] == sorted(number for number, _ in heard)
        for number, values in enumerate(self.sent.exchanges, start=1):
            ideal = self.Pass(self.graph, self.code, values, state)
            expected = await ideal.outputs()
            got = [[value for exchange, value in heard if exchange == number] for heard in self.heard]
            cut = any(CUT in items for items in got)
            assert not cut or (self.restarts and any(len(items) > 1 and CUT in items for items in got))
            undone = self.stateful and (ideal.failed or cut)
            for port, feed, items, ideal_items in zip(
                self.graph.outputs, self.graph.results, got, expected, strict=True
            ):
                if (undone and ideal.reaches(feed)) or CUT in items:
                    messages = [item for item in ideal_items if isinstance(item, int)]
                    streamed = messages[: len(items) - 1] if port.stream else []
                    ideal_items = [*streamed, CUT if cut else FAILED]
                assert items == ideal_items, f"exchange {number} with {values}, on port {port.name}"
            state = state if undone else ideal.state

    async def stop(self):
        instance = self.instance
        await instance.apply(Action.STOP)
        await instance.flush()
        assert (instance._setup.quota.memory.used, instance._setup.quota.stored.used) == (0, ROW_BYTES)
        assert stored(self.folder, "SELECT * FROM messages") == []

    async def play(self):
        acts = {self.send_whole: 5, self.send_part: 5, self.read_some: 4, self.pause_or_resume: 2, self.linger: 2}
        acts[self.ask_directly] = 0.5
        for _ in range(self.chance.randint(5, 40)):
            # A third crash could rightly give an exchange up.
            choices = acts | ({self.crash: 0.7} if self.restarts < 2 else {})
            await self.chance.choices(list(choices), list(choices.values()))[0]()
            assert self.instance.status.state is self.state
            assert all(
                each.messages <= 2 * self.settings.limits.queue_messages
                for each in self.instance.activity().outputs.values()
            )
        await self.drain()
        await self.compare()
        await self.stop()


async def play(seed, folder, description=None, mode="stream"):
    folder.mkdir()
    scenario = Scenario(seed, folder, description, mode)
    try:
        async with asyncio.timeout(HUNG_SECONDS):
            await scenario.begin()
            await scenario.play()
    except BaseException as error:
        error.add_note(f"Seed {seed}: {scenario.description}")
        raise
    finally:
        await scenario.stack.aclose()
    shutil.rmtree(folder)


@pytest.mark.parametrize(
    "seeds",
    [
        range(20),
        pytest.param(range(20, 100), marks=pytest.mark.slow),
        pytest.param(range(100, 1000), marks=pytest.mark.long),
    ],
    ids=["quick", "slow", "long"],
)
@pytest.mark.parametrize("mode", ["stream", "continuous"])
async def test_the_engine_agrees_with_the_reference_and_never_hangs(seeds, mode, tmp_path, caplog):
    for seed in seeds:
        await play(seed, tmp_path / str(seed), mode=mode)
        assert not [record for record in caplog.records if record.levelname == "ERROR"], f"seed {seed}"


async def test_an_output_whose_first_choice_waits_for_the_end_of_its_second_does_not_hang(tmp_path):
    channels = ["A -> fan.x", "fan.Output -> total.items", "fan.Output -> add.x", "total.Output -> add.y"]
    await play(1, tmp_path / "home", {"channels": [*channels, "add.Output -> X", "fan.Output -> X"]})


async def test_items_that_overtake_each_other_agree_with_the_reference(tmp_path):
    channels = ["A -> fan.x", "fan.Output -> dawdle.x", "dawdle.Output -> X", "dawdle.Output -> bunch.xs"]
    channels += ["bunch.Output -> brittle.x", "brittle.Output -> Y"]
    for seed in range(4):
        await play(seed, tmp_path / str(seed), {"channels": channels})
