"""The crash test on a disk that loses power, fills up and fails."""

import asyncio
import random
import time

import aiohttp
import pytest
from harness import Site, ok, until
from proof.crashing import HOME, RAW, SEED, Trial
from proof.disk import FAULTS, Disk

SETTINGS = """
outbound.allow = ["127.0.0.1"]
limits.memory_bytes = 64_000_000
"""


class DiskFaults(Trial):
    again = (503, 507)
    faults = ("power_loss", "kill", *FAULTS)

    def __init__(self, server, site, folder, **options):
        server.kill()
        self.disk = Disk(server.home, folder)
        super().__init__(server.start(prefix=self.disk.prefix), site, SEED, prefix=self.disk.prefix, **options)

    async def inject(self, faults, clients):
        chance, todo = random.Random(self.seed), []
        for _ in range(faults):
            await self.work_a_while(clients, chance)
            todo = todo or chance.sample(self.faults, len(self.faults))
            self.figures[fault := todo.pop()] += 1
            if fault in FAULTS:
                await self._fail(fault, chance.randint(1, 20))
            if fault not in FAULTS or chance.random() < 0.2:  # the worst moment: before the server has recovered
                await asyncio.to_thread(self._restart, chance, fault != "kill")
            self.disk.mend()

    async def _fail(self, fault, calls):
        self.disk.fail(fault)
        deadline = time.monotonic() + 0.5  # the server may have no need to read
        while self.disk.failed_calls < calls and time.monotonic() < deadline:
            await asyncio.sleep(0.002)
        self.figures["failed_calls"] += self.disk.failed_calls

    def _restart(self, chance, without_power):
        self.server.kill()
        self.disk.mend()
        self.figures["kills"] += 1
        if without_power:
            self.figures["sectors_dropped"] += self.disk.lose_power(chance)
        else:
            self.disk.forget_cut_record()
        self.server.start(prefix=self.prefix)


@pytest.mark.parametrize(
    ("faults", "copies"), [pytest.param(12, 2, marks=pytest.mark.slow), pytest.param(1000, 2, marks=pytest.mark.long)]
)
async def test_nothing_is_lost_or_doubled_on_a_failing_disk(own_server, tmp_path, faults, copies):
    server = own_server(SETTINGS, samples=HOME)
    with Site() as site:
        figures = await DiskFaults(server, site, tmp_path).run(faults, copies)
    print(dict(figures))
    assert (figures["lost"], figures["doubled"], figures["wrong"]) == (0, 0, 0), figures
    assert figures["failed_calls"] >= faults // 2 and figures["given_up"] <= figures["kills"] // 4, figures
    assert "Traceback" not in server.log, server.log[server.log.index("Traceback") - 300 :][:3000]


@pytest.mark.slow
async def test_the_checker_fails_a_server_that_does_not_sync(own_server, tmp_path):
    server = own_server(SETTINGS + 'state.sync = "normal"', samples=HOME)
    with Site() as site:
        trial = DiskFaults(server, site, tmp_path, patience=5)
        trial.faults = ("power_loss",)
        try:
            await trial.run(3, 1)
        except* AssertionError:
            trial.figures["lost"] += 1  # what a client was told exists is gone
    assert trial.figures["sectors_dropped"] and trial.figures["lost"], trial.figures


@pytest.mark.slow
def test_accepted_work_waits_while_the_journal_cannot_be_read(own_server, tmp_path):
    server = own_server(SETTINGS, samples=HOME)
    instance, data = server.instance("backwards"), random.Random(SEED).randbytes(5_000_000)
    ok(instance.get("/Pause")), ok(instance.post("/Input/data", content=data))
    other = server.instance("backwards")
    server.kill()
    disk = Disk(server.home, tmp_path)
    server.start(prefix=disk.prefix)
    ok(other.get("/Pause"))  # so that the pages which Resume writes have been read
    disk.fail("read_error")
    ok(instance.get("/Resume"))
    until(lambda: "Accepted work must wait" in server.log)
    disk.mend()
    assert ok(instance.get("/Output/Output?wait=30", headers={"Accept": RAW})).content == data[::-1]


@pytest.mark.slow
async def test_requests_that_fail_in_one_commit_each_get_its_error(own_server, tmp_path):
    server = own_server(SETTINGS, samples=HOME)
    server.kill()
    disk = Disk(server.home, tmp_path)
    server.start(prefix=disk.prefix)

    async def say(number):
        headers = {"AIFU-Session": str(number % 64), "Accept": ("*/*", "text/event-stream")[number % 2]}
        headers |= {"Idempotency-Key": str(number)} if number % 3 else {}
        async with http.post("/aifu/v1/run/chain", data=b"a", headers=headers) as response:
            await response.read()
            return response.status

    connector = aiohttp.TCPConnector(ssl=server.tls())
    async with aiohttp.ClientSession(server.url, headers=server.bearer(), connector=connector) as http:
        assert set(await asyncio.gather(*map(say, range(64)))) == {200}
        disk.fail("full_disk")
        assert set(await asyncio.gather(*map(say, range(64, 1000)))) == {507}
    assert "Traceback" not in server.log
