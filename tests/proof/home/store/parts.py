"""Modules whose every output shows which input it came from, and with state which inputs came before."""

import asyncio
import gc
import hashlib
import sys
import threading
import time
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from pathlib import Path

from aifu_server import aim


@aim
@dataclass
class Chain:
    history: bytes = b""
    last: bytes = b""
    """Makes the state as large as the input."""

    def __call__(self, data: bytes) -> bytes:
        self.history, self.last = hashlib.sha256(self.history + self.last).digest(), data
        return data[:16] + self.history


@aim
@dataclass
class Chant:
    verses: int = 0

    def __call__(self, data: bytes) -> Iterator[bytes]:
        for _ in range(data[-1] % 4):
            self.verses += 1
            yield data[:16] + b" %d" % self.verses
            time.sleep(0.002)


@aim
async def slices(data: bytes) -> AsyncIterator[bytes]:
    for index in range(data[-1] % 6):
        yield b"%d " % index + data[:16] + data[index::3]
        await asyncio.sleep(0.003)


@aim(replicas=32)
def backwards(data: bytes) -> bytes:
    """The items of a stream go through it side by side, and overtake each other."""
    time.sleep(data[-1] / 20_000)
    return data[::-1]


@aim(outputs=("Left", "Right"))
async def switch(data: bytes) -> tuple[bytes | None, bytes | None]:
    return (data, None) if data[-1] % 2 else (None, data)


@aim
def label(tag: bytes, left: bytes | None = None, right: bytes | None = None) -> bytes:
    return tag + (left or right or b"")[-16:]


@aim
async def census(unused: bool) -> dict:
    """What this process holds."""
    gc.collect()
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    files = len(list(Path("/proc/self/fd").iterdir()))
    return {"blocks": sys.getallocatedblocks(), "pages": pages, "threads": threading.active_count(), "files": files}


@aim
def latest(data: bytes, tag: bytes, note: bytes | None = None) -> bytes:
    return data[:16] + tag[:16] + (note or b"")[:16]


@aim
@dataclass
class Sampler:
    taken: int = 0

    async def __call__(self, data: bytes) -> bytes:
        await asyncio.sleep(0.04)
        self.taken += 1
        return data[:16] + b" %d" % self.taken
