"""Modules that say on which node they ran."""

import os
import time
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import _neighbour

import aifu_server
from aifu_server import aim


def node() -> str:
    return os.environ.get("TEST_NODE", "")


@aim
async def local(data: bytes) -> int:
    return len(data)


@aim(outputs=("Data", "Node"))
def make(size: int, path: str | None = None) -> tuple[bytes, str]:
    """Notes its node in the file at `path`."""
    if path:
        with Path(path).open("a") as file:
            file.write(f"{node()}\n")
    time.sleep(0.02)
    return b"x" * size, node()


@aim(outputs="Data")
def frames(size: int, count: int) -> Iterator[bytes]:
    for _ in range(count):
        yield b"x" * size


@aim(batch=2)
def weigh(data: list[bytes], gate: list[str | None]) -> list[int]:
    for path in filter(None, gate):
        Path(f"{path}.began").write_text(f"{os.getpid()}\n")
        while not Path(path).exists():
            time.sleep(0.01)
    return [zlib.crc32(each) for each in data]


@aim(outputs=("Size", "Files"))
def gather(data: Iterator[bytes]) -> tuple[int, list[str]]:
    return sum(map(len, data)), [__file__, _neighbour.__file__, aifu_server.__file__]


@aim(outputs=("Total", "Node"))
@dataclass
class Tally:
    total: int = 0

    def __call__(self, amount: int) -> tuple[int, str]:
        self.total += amount
        time.sleep(0.02)
        return self.total, node()
