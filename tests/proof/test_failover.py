"""The crash test on three servers behind nginx, with faults of the primary, its network and the database."""

import asyncio
import random
import re
import shutil
import signal
import time
from contextlib import ExitStack, suppress

import httpx
import pytest
from harness import Server, Site, until
from manual import ROOT, needs
from nginx import run_nginx
from postgres import Postgres, Relay, programs, shared_state
from proof.crashing import HOME, SEED, Trial, patched

LEASE = 3
SETTINGS = """
outbound.allow = ["127.0.0.1"]
limits.memory_bytes = 64_000_000
"""
NO_FENCING = """
from aifu_server.db.postgres import connection, writer
import os
fenced = writer.PostgresWriter._try
async def unfenced(self, *arguments, **options):
    while True:
        try:
            return await fenced(self, *arguments, **options)
        except writer._Lost:
            self._connection = await connection.connect(os.environ["AIFU_STATE__URL"])
            self._valid_until = float("1e9")
writer.PostgresWriter._try = unfenced
"""


class Cluster:
    """Has what `Trial` needs of a server: the address, the trust and the credentials of the balancer."""

    def __init__(self, stack, folders, prefix=()):
        needs(programs() and shutil.which("nginx"), "PostgreSQL and nginx")
        self.prefix, self.database = prefix, stack.enter_context(Postgres())
        url, self.relays = self.database.new_database(), {}
        settings = (ROOT / "deploy/two-servers/aifu.toml").read_text()
        settings = settings.replace("0.0.0.0", "127.0.0.1").replace("10.0.0.10", "127.0.0.1")
        for _ in range(3):
            relay = Relay(self.database.port)
            stack.callback(relay.close)
            state = shared_state(url.replace(str(self.database.port), str(relay.port)), LEASE)
            server = Server(folders.mktemp("home"), SETTINGS + settings, samples=HOME, environment=state)
            self.relays[stack.enter_context(server).start(prefix=prefix)] = relay
        upstream = (ROOT / "deploy/two-servers/upstream.conf").read_text()
        first, second = re.findall(r"    server .*\n", upstream)
        lines = "".join(first.replace("10.0.0.11:8080", f"127.0.0.1:{each.port}") for each in self.relays)
        site = (ROOT / "deploy/nginx.conf").read_text()
        site = re.sub(r"upstream aifu {[^}]*}", upstream.replace(first + second, lines), site)
        site = site.replace("rate=200r/s", "rate=100000r/s")  # all the clients share one address
        self.url, server.ca = stack.enter_context(run_nginx(folders.mktemp("nginx"), site))
        self.tls, self.bearer = server.tls, server.bearer

    def primary(self, but=None):
        def find():
            for server in self.relays.keys() - {but}:
                with suppress(httpx.TransportError):
                    if server.http.get("/healthz", timeout=2).json()["role"] == "primary":
                        return server
            return None

        return until(find, 60)

    def kill(self, primary):
        primary.kill()
        primary.start(prefix=self.prefix)

    def freeze(self, primary):
        primary.process.send_signal(signal.SIGSTOP)
        self.primary(but=primary)
        time.sleep(0.5)  # for the next primary to get ahead of what this one remembers
        primary.process.send_signal(signal.SIGCONT)

    def cut_off(self, primary):
        relay = self.relays[primary]
        relay.cut_after = lambda data: b"COMMIT" in data
        assert relay.cut.wait(60)
        self.primary(but=primary)
        relay.mend()

    def crash_database(self, _):
        self.database.crash()
        self.database.start()

    def stop(self, primary):
        assert primary.stop() == 0
        self.kill(primary)


class Failovers(Trial):
    again = (502, 503, 504)
    faults = ("kill", "freeze", "cut_off", "crash_database", "stop")

    async def inject(self, faults, clients):
        chance, cluster = random.Random(self.seed), self.server
        for number in range(faults):
            await self.work_a_while(clients, chance)
            fault = self.faults[number % len(self.faults)]
            await asyncio.to_thread(lambda: getattr(cluster, fault)(cluster.primary()))  # noqa: B023
            self.figures.update([fault, "kills"])
        await self.work_a_while(clients, chance)


@pytest.mark.parametrize(
    ("faults", "copies"), [pytest.param(5, 1, marks=pytest.mark.postgres), pytest.param(100, 3, marks=pytest.mark.long)]
)
async def test_nothing_is_lost_or_doubled_across_failovers(tmp_path_factory, faults, copies):
    with ExitStack() as stack, Site() as site:
        cluster = Cluster(stack, tmp_path_factory)
        figures = await Failovers(cluster, site, SEED).run(faults, copies)
        print(dict(figures))
        assert (figures["kills"], figures["lost"], figures["doubled"], figures["wrong"]) == (faults, 0, 0, 0), figures
        assert figures["given_up"] <= faults // 4, figures
        for server in cluster.relays:
            assert "Traceback" not in server.log, server.log[server.log.index("Traceback") - 300 :][:3000]


@pytest.mark.postgres
async def test_the_checker_fails_servers_without_fencing(tmp_path_factory):
    with ExitStack() as stack, Site() as site:
        trial = Failovers(Cluster(stack, tmp_path_factory, patched(NO_FENCING)), site, SEED, patience=10)
        trial.faults = ("freeze",)
        try:
            figures = await trial.run(1, 1)
        except* AssertionError:
            figures = {"wrong": "a client got an answer that no single server gives"}
        assert trial.figures["freeze"] == 1
        assert figures["wrong"] or figures["lost"] or figures["doubled"], figures
