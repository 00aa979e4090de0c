"""What a call on Ray costs beside a bare actor call, and how throughput grows from 1 to 8 replicas.

One real server with one Ray node, in a network namespace with loopback alone. The things that are compared take turns,
so that whatever else the machine does slows them alike.

Usage: python benchmarks/ray_calls.py
"""

import asyncio
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

import aiohttp
import psutil

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from harness import Server
from placements.nodes import Nodes
from placements.placing import descendants

from benchmarks.isolation import isolate

ROUNDS = 7
CALLS = 300
SECONDS = 2
CLIENTS = 32
MOST_COST = 1.5
LEAST_GAIN = 7
TEXT = "x" * 64
STORE = """
import time
from aifu_server import aim

@aim
async def here(text: str) -> str:
    return text.upper()

@aim(runs="ray")
def there(text: str) -> str:
    return text.upper()

@aim(runs="ray", replicas=1)
def one(text: str) -> str:
    time.sleep(0.05)
    return text.upper()

@aim(runs="ray", replicas=8)
def eight(text: str) -> str:
    return one(text)
"""


class Bare:
    def upper(self, text):
        return text.upper()


async def ask(session, module):
    async with session.post(f"/aifu/v1/run/{module}", data=TEXT, headers={"Accept": "text/plain"}) as response:
        answer = await response.text()
        assert answer == TEXT.upper(), answer


async def latency(call):
    """The median, in milliseconds."""
    took = []
    for _ in range(CALLS):
        began = time.perf_counter()
        await call()
        took.append(time.perf_counter() - began)
    return statistics.median(took) * 1000


async def rate(session, module):
    """Answers per second, from the first request to the last answer."""
    answered, end = [], time.perf_counter() + SECONDS

    async def client():
        while time.perf_counter() < end:
            await ask(session, module)
            answered.append(time.perf_counter())

    await asyncio.gather(*(client() for _ in range(CLIENTS)))
    return len(answered) / (answered[-1] - (end - SECONDS))


async def cpu_per_call(session, processes):
    """Microseconds that each process spends on one call, with the clients asking all at once."""

    def used():
        return [sum(process.cpu_times()[:2]) for process in processes]

    async def client():
        for _ in range(CALLS):
            await ask(session, "there")

    before = used()
    await asyncio.gather(*(client() for _ in range(CLIENTS)))
    return [(after - earlier) / (CALLS * CLIENTS) * 1e6 for earlier, after in zip(before, used(), strict=True)]


async def measure(server, ray):
    actor = ray.remote(Bare).remote()

    async def bare():
        ray.get(actor.upper.remote(TEXT))

    async with aiohttp.ClientSession(server.url, headers=server.bearer()) as session:
        for module in ("there", "one", "eight"):
            await ask(session, module)
        for _ in range(30):  # until the last replica has started
            if await rate(session, "eight") > 7 / 0.05:
                break
        calls = (bare, lambda: ask(session, "here"), lambda: ask(session, "there"))
        latencies = [[await latency(call) for call in calls] for _ in range(ROUNDS)]
        rates = [[await rate(session, module) for module in ("one", "eight")] for _ in range(3)]
        processes = [psutil.Process(pid) for pid in (server.process.pid, *descendants(server.process.pid))]
        return latencies, rates, await cpu_per_call(session, processes)


def report(latencies, rates, cpu):
    bare, here, there = map(statistics.median, zip(*latencies, strict=True))
    cost = statistics.median((there - here) / bare for bare, here, there in latencies)
    whole = statistics.median(there / bare for bare, _, there in latencies)
    one, eight = map(statistics.median, zip(*rates, strict=True))
    gain = statistics.median(eight / one for one, eight in rates)
    print(f"bare actor call {bare:.2f} ms; request to a module on the loop {here:.2f} ms, on Ray {there:.2f} ms")
    print(f"a call on Ray, without the request around it: {cost:.2f} of a bare one (target: at most {MOST_COST})")
    print(f"with the request around it: {whole:.2f}")
    print(f"a module that waits 50 ms: {one:.1f}/s with 1 replica, {eight:.1f}/s with 8")
    print(f"gain: {gain:.2f} (target: at least {LEAST_GAIN})")
    print(f"CPU per call: server {cpu[0]:.0f} µs, driver {cpu[1]:.0f} µs; load average {os.getloadavg()[0]:.1f}")
    return cost <= MOST_COST and gain >= LEAST_GAIN


def main():
    if why := isolate():
        sys.exit(f"Skipped: {why}")
    with Nodes() as nodes, tempfile.TemporaryDirectory() as home:
        os.environ.update(nodes.environment)
        import ray  # only now, because it reads the environment

        nodes.add("head")
        server = Server(home, f'[ray]\naddress = "{nodes.address}"', {"store/timed.py": STORE}, samples=None)
        try:
            server.start("--no-tls")
            ray.init(nodes.address, log_to_driver=False, logging_level="error")
            met = report(*asyncio.run(measure(server, ray)))
        finally:
            ray.shutdown()
            server.kill()
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
