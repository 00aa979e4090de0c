"""What requests cost, and how much memory the server takes, with 100,000 jobs queued or 8,000 webhooks pending.

Each is compared with a server that has 100 jobs and no webhooks; alike is 1. The three run side by side and are asked
in turn, so that whatever else the machine does slows all. Their work is copied from one job while they are down.

Usage: python benchmarks/jobs.py
"""

import asyncio
import socket
import statistics
import sys
import tempfile
import time
import uuid
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import psutil

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from harness import Server, Site, ok

from aifu_server.db.database import open_database
from aifu_server.db.jobs import JobChange
from aifu_server.model.jobs import JobOptions, JobState, Phase
from aifu_server.model.messages import Kind
from aifu_server.service.jobs.webhooks import sender_and_receiver

JOBS = "/aifu/v1/jobs"
LOADS = {"100 jobs": (100, 0), "100,000 jobs": (100_000, 0), "8,000 webhooks": (100, 8000)}
ROUNDS = 300
WORST_RATIO = 1.5
SETTINGS = "[limits]\njobs = 200000\n[modules.doze]\ntimeout = 7200\n[outbound]\nallow = ['127.0.0.1']\n"
SLOW = {"workflow": "doze", "inputs": {"seconds": 3600}}
QUICK = {"workflow": "strip", "inputs": {"text": "a"}}


async def fill(server, jobs, webhooks, silent_url):
    """Returns the id of a job in the middle of the queue. Each webhook has its own URL, which never answers."""
    first = ok(server.start().http.post(JOBS, json=SLOW), 202).json()["id"]
    server.kill()
    async with open_database(server.home / "data", "normal") as database:
        job, changes = await database.jobs.find(first), []
        inputs = await database.messages.load(job.payloads()[Kind.INPUT])
        for number in range(1, jobs):
            payload, when = database.messages.new(Kind.INPUT, inputs), job.created + number / 1e6
            copy = replace(job, id=str(uuid.uuid4()), state=JobState.QUEUED, phase=Phase.WAITING, inputs=payload.id)
            changes.append(JobChange(None, replace(copy, created=when, due=when), payload))
        for number in range(webhooks):
            copy = replace(job, id=str(uuid.uuid4()), state=JobState.CANCELLED, ended=job.created, inputs=0)
            copy = replace(copy, options=JobOptions(webhook=f"{silent_url}/{number}"))
            changes.append(JobChange(None, copy, webhook=sender_and_receiver(copy)))
        await asyncio.gather(*(database.jobs.save(change, fail_fast=True) for change in changes))
    return changes[jobs // 2].new.id


def one_round(http, queued, webhook):
    """Seconds by request. It leaves the queue as long as it was."""
    seconds = {}

    def timed(name, method, path, status=200, **options):
        began = time.perf_counter()
        answer = ok(http.request(method, path, **options), status).json()
        seconds[name] = time.perf_counter() - began
        return answer

    job = timed("submit", "POST", JOBS, 202, json=SLOW)["id"]
    assert timed("poll", "GET", f"{JOBS}/{queued}")["state"] == "queued"
    timed("list", "GET", f"{JOBS}?limit=20")
    timed("delete", "DELETE", f"{JOBS}/{job}")
    job = ok(http.post(JOBS, json=QUICK | {"webhook": webhook}), 202).json()["id"]
    assert timed("run another", "GET", f"{JOBS}/{job}?wait=60")["state"] == "succeeded"
    ok(http.delete(f"{JOBS}/{job}"))
    return seconds


def main():
    with ExitStack() as stack:
        site, silent = stack.enter_context(Site()), stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        silent_url, asked = f"http://127.0.0.1:{silent.getsockname()[1]}", {}
        for load in LOADS.values():
            server = stack.enter_context(Server(stack.enter_context(tempfile.TemporaryDirectory()), SETTINGS))
            asked[server] = asyncio.run(fill(server, *load, silent_url))
            server.start()
        rounds = [[one_round(server.http, job, site.url) for server, job in asked.items()] for _ in range(ROUNDS)]
        figures = {
            f"{name}, ms": [statistics.median(each[name] for each in side) * 1000 for side in zip(*rounds, strict=True)]
            for name in rounds[0][0]
        }
        figures["memory, MiB"] = [psutil.Process(each.process.pid).memory_info().rss / 2**20 for each in asked]
    print(" " * 18 + "".join(f"{name:>18}" for name in LOADS))
    for name, values in figures.items():
        print(f"{name:<18}" + "".join(f"{value:11.2f} ({value / values[0]:.2f})" for value in values))
    return int(any(max(values) / values[0] > WORST_RATIO for values in figures.values()))


if __name__ == "__main__":
    sys.exit(main())
