"""What 100,000 idle sessions cost in memory and on disk, and how much 5,000 turns of 100 bytes write.

The sessions are made by requests. Memory with all of them idle, and after a restart, is set against that with a tenth.
The bytes written are those that the server's process passed to the disk, so they need Linux.

Usage: python benchmarks/sessions.py [SESSIONS]
"""

import asyncio
import os
import sys
import tempfile
import time
from pathlib import Path

import psutil

from aifu_server.client import AsyncClient

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from harness import Server

TURNS = 5_000
CALLERS = 32
IDLE_SECONDS = 35
WORST_MEMORY_RATIO = 1.1
MOST_WRITTEN_RATIO = 0.15
"""Is the share of the bytes that writing the whole history with each turn would take."""
SETTINGS = '[limits]\ninstances = 1000000\n[log]\nlevel = "warning"\n'
STORE = """
    from dataclasses import dataclass, field
    from aifu_server import aim

    @aim
    @dataclass
    class Talk:
        history: list[str] = field(default_factory=list)

        def __call__(self, text: str) -> int:
            self.history.append(text)
            return len(self.history)
"""


async def talk(server, keys, callers):
    """Adds a turn for each key, and returns the length of the longest history."""
    keys = iter(keys)

    async def caller(client):
        lengths = [(await client.session("talk", key).run(text=os.urandom(50).hex()))["Output"] for key in keys]
        return max(lengths, default=0)

    async with AsyncClient(server.url, token=server.token(), ca=server.ca) as client:
        return max(await asyncio.gather(*(caller(client) for _ in range(callers))))


def memory(server):
    return psutil.Process(server.process.pid).memory_info().rss / 2**20


def disk(server):
    return sum(file.stat().st_size for file in (server.home / "data").glob("state.db*")) / 2**20


def long_conversation(server):
    process = psutil.Process(server.process.pid)
    before = process.io_counters().write_bytes
    assert asyncio.run(talk(server, ["long"] * TURNS, 1)) == TURNS
    written = (process.io_counters().write_bytes - before) / 2**20
    ratio = written * 2**20 / (100 * TURNS * TURNS / 2)
    print(f"{TURNS:,} turns wrote {written:.1f} MiB, {ratio:.2f} of what whole histories would take", flush=True)
    return 0 < ratio <= MOST_WRITTEN_RATIO


def idle_sessions(server, count):
    asyncio.run(talk(server, ["first"], 1))
    empty = memory(server)
    assert asyncio.run(talk(server, map(str, range(count // 10)), CALLERS)) == 1
    tenth = memory(server)
    assert asyncio.run(talk(server, map(str, range(count // 10, count)), CALLERS)) == 1
    time.sleep(IDLE_SECONDS)
    idle = memory(server)
    server.crash_and_restart()
    assert asyncio.run(talk(server, ["0", str(count - 1)], 1)) == 2
    restarted = memory(server)
    print(f"{count:,} sessions take {disk(server):.1f} MiB of disk. The server's memory, in MiB:")
    print(f"  with one {empty:.1f}, with a tenth {tenth:.1f}, with all {idle:.1f}, after a restart {restarted:.1f}")
    return max(idle, restarted) / tenth <= WORST_MEMORY_RATIO


def measured(measure, *arguments):
    with tempfile.TemporaryDirectory() as home, Server(home, SETTINGS, {"store/talk.py": STORE}, None) as server:
        return measure(server.start(), *arguments)


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 100_000
    sys.exit(not all([measured(long_conversation), measured(idle_sessions, count)]))
