"""Delay and the server's memory while a sensor sends 1,000 messages a second to a module that takes 100.

The input has a `Depth` and drops its oldest, on a durable instance. The last quarter of the run is set against the
second. Flat is 1.

Usage: python benchmarks/sensor.py [SECONDS]
"""

import asyncio
import json
import statistics
import sys
import tempfile
import time
from pathlib import Path

import aiohttp
import psutil

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from describing import channel, port, standard, sub
from harness import Server

RATE = 1000
CONNECTIONS = 32
WORST_RATIOS = {"delay, ms": 1.5, "memory, MiB": 1.05}
STORE = """
import time
from aifu_server import aim

@aim
def ponder(reading: str) -> str:
    time.sleep(0.01)
    return reading
"""
WORKFLOW = standard(
    Execution="Continuous",
    ExternalPorts=[port("In", "Input", Depth=4, Overflow="DropOldest"), port("Out", "Output")],
    SubAIMs=[sub("ponder")],
    Topology=[channel("In", "ponder.reading"), channel("ponder.Output", "Out")],
)


async def measure(server, path, seconds):
    """Returns, for each message that came out, when that was, its delay and the server's memory."""
    process, samples, numbers = psutil.Process(server.process.pid), [], iter(range(RATE * seconds))
    connector = aiohttp.TCPConnector(ssl=server.tls())
    async with aiohttp.ClientSession(
        server.url, connector=connector, headers=server.bearer(), raise_for_status=True
    ) as http:
        began = time.monotonic()

        async def send():
            for number in numbers:
                await asyncio.sleep(began + number / RATE - time.monotonic())
                async with http.post(f"{path}/Input/In", data=f"{time.monotonic():<1000}") as response:
                    await response.read()

        async def read():
            async with http.get(f"{path}/Output/Out", headers={"Accept": "text/event-stream"}) as events:
                async for line in events.content:
                    if line.startswith(b"data: "):
                        sent, now = float(json.loads(line[6:])), time.monotonic()
                        samples.append((now - began, (now - sent) * 1000, process.memory_info().rss / 2**20))

        reader = asyncio.create_task(read())
        await asyncio.gather(*(send() for _ in range(CONNECTIONS)))
        await asyncio.wait([reader], timeout=1)  # for the messages that are still queued
        reader.cancel()
    return samples


def main(seconds=40):
    files = {"store/ponder.py": STORE, "workflows/flow.json": json.dumps(WORKFLOW)}
    with tempfile.TemporaryDirectory() as home, Server(home, files=files, samples=None) as server:
        instance = server.start().instance("flow", mode="continuous")
        samples = asyncio.run(measure(server, instance.path, seconds))
        dropped = instance.status()["dropped"]["In"]
    rate, quarter = RATE * seconds / samples[-1][0], len(samples) // 4
    print(f"{RATE * seconds:,} sent at {rate:,.0f} a second, {len(samples):,} delivered, {dropped:,} dropped")
    missed = rate < 0.95 * RATE or len(samples) + dropped != RATE * seconds
    print(f"{'':<14}{'early':>9}{'late':>9}{'ratio':>7}")
    for column, (name, worst) in enumerate(WORST_RATIOS.items(), start=1):
        parts = samples[quarter : 2 * quarter], samples[-quarter:]
        early, late = (statistics.median(each[column] for each in part) for part in parts)
        print(f"{name:<14}{early:9.1f}{late:9.1f}{late / early:7.2f}")
        missed |= late / early > worst
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
