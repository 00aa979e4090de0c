"""What one account's requests cost while another floods, stalls and fills its quota, against a quiet server.

Both use the same module, which has one replica and takes 20 ms. The pressure comes from a process of its own.

Usage: python benchmarks/neighbours.py [SECONDS]
"""

import asyncio
import multiprocessing
import re
import statistics
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from harness import Server
from proof.neighbours import MEMORY_BYTES, MIB, MODULES, SETTINGS, ordinary_work, pressure

WORST_P99_RATIO = 3
WORST_MEMORY_RATIO = 2


def memory(server, field):
    return int(re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{server.process.pid}/status").read_text())[1]) * 1024


def measure(server, headers, seconds):
    end = time.monotonic() + seconds
    by_door = asyncio.run(ordinary_work(server, headers, lambda: time.monotonic() > end))
    return by_door | {"all": [each for door in by_door.values() for each in door]}


async def press(server, headers, seconds):
    async with pressure(server, headers, seed=1) as refusals:
        await asyncio.sleep(seconds)
    print("The other account was refused by", ", ".join(f"{name} ({count})" for name, count in refusals.items()))


def percentiles(seconds):
    return [each * 1000 for each in statistics.quantiles(seconds, n=100, method="inclusive")[49::49]]


def main(seconds):
    with tempfile.TemporaryDirectory() as home, Server(home, SETTINGS, {"store/m.py": MODULES}, samples=None) as server:
        noisy, quiet = server.add_account("noisy"), server.add_account("quiet")
        measure(server.start(), quiet, 1)
        alone, idle = measure(server, quiet, seconds), memory(server, "VmRSS")
        other = multiprocessing.get_context("fork").Process(
            target=lambda: asyncio.run(press(server, noisy, seconds + 1))
        )
        other.start()
        beside = measure(server, quiet, seconds)
        other.join()
        grown = memory(server, "VmHWM") - idle
    print(f"{'ms':<12}{'p50 alone':>11}{'beside':>8}{'p99 alone':>11}{'beside':>8}{'ratio':>7}")
    for door in alone:
        (p50, p99), (p50_beside, p99_beside) = percentiles(alone[door]), percentiles(beside[door])
        print(f"{door:<12}{p50:11.1f}{p50_beside:8.1f}{p99:11.1f}{p99_beside:8.1f}{p99_beside / p99:7.2f}")
    print(f"Peak memory is {grown / MIB:.0f} MiB above idle, which is {grown / MEMORY_BYTES:.2f} times memory_bytes.")
    slow = percentiles(beside["all"])[1] > WORST_P99_RATIO * percentiles(alone["all"])[1]
    return int(bool(other.exitcode) or slow or grown > WORST_MEMORY_RATIO * MEMORY_BYTES)


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1]) if sys.argv[1:] else 60))
