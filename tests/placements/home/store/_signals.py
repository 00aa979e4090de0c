"""The tests and their modules signal to each other with files."""

import asyncio
import os
import signal
import sys
import time
from pathlib import Path


def note(path, line=""):
    with Path(path).open("a") as file:
        file.write(f"{line}\n")


def misbehave(how):
    if how == "exit":
        sys.exit(3)
    if how == "raise":
        raise RuntimeError("words for the log alone")
    if how == "die":
        os._exit(7)
    if how == "crash":
        os.kill(os.getpid(), signal.SIGKILL)
    if how == "spin":
        sum(range(10**15))  # never lets go of the interpreter's lock


def blocking_hold(path, context):
    note(f"{path}.began", os.getpid())
    while not Path(path).exists():
        if context.cancelled:
            note(f"{path}.cancelled")
            return
        time.sleep(0.01)


async def hold(path, context):
    """Notes PATH.began, and returns once PATH exists. If it is cancelled first, it notes PATH.cancelled."""
    note(f"{path}.began", os.getpid())
    try:
        while not (Path(path).exists() or context.cancelled):
            await asyncio.sleep(0.01)
    finally:
        if not Path(path).exists():
            note(f"{path}.cancelled")
