"""What requests cost, and how much memory the server takes, with 100,000 jobs queued against 100. Alike is 1.

Two servers run side by side and are asked in turn, so that whatever else the machine does slows both.
The long queue is made by copying one submitted job's rows while its server is down.

Usage: python benchmarks/jobs.py
"""

import sqlite3
import statistics
import sys
import tempfile
import time
import uuid
from contextlib import ExitStack, closing
from pathlib import Path

import psutil

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from harness import Server, ok

JOBS = "/aifu/v1/jobs"
SIZES = (100, 100_000)
ROUNDS = 300
WORST_RATIO = 1.5
SETTINGS = "[limits]\njobs = 200000\n[modules.doze]\ntimeout = 7200\n"
SLOW = {"workflow": "doze", "inputs": {"seconds": 3600}}
QUICK = {"workflow": "strip", "inputs": {"text": "a"}}


def fill(server, size):
    """Returns the id of a job in the middle of the queue."""
    ok(server.start().http.post(JOBS, json=SLOW), 202)
    server.kill()
    ids = [str(uuid.uuid4()) for _ in range(size - 1)]
    with closing(sqlite3.connect(server.home / "data/state.db")) as database, database:
        database.row_factory = sqlite3.Row
        database.execute("UPDATE jobs SET state = 'queued', phase = 'waiting'")
        job, message = (dict(database.execute(f"SELECT * FROM {name}").fetchone()) for name in ("jobs", "messages"))
        for number, name in enumerate(ids, start=message["id"] + 1):
            earlier = dict.fromkeys(("created", "due"), job["created"] - size + number - 2)
            for table, row in (
                ("jobs", job | earlier | {"id": name, "inputs": number}),
                ("messages", message | {"id": number, "owner": name}),
            ):
                database.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", list(row.values()))
    return ids[size // 2]


def one_round(http, queued):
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
    job = ok(http.post(JOBS, json=QUICK), 202).json()["id"]
    assert timed("run another", "GET", f"{JOBS}/{job}?wait=60")["state"] == "succeeded"
    ok(http.delete(f"{JOBS}/{job}"))
    return seconds


def main():
    with ExitStack() as stack:
        servers = [Server(stack.enter_context(tempfile.TemporaryDirectory()), SETTINGS) for _ in SIZES]
        for server in servers:
            stack.callback(server.kill)
        queued = [fill(server, size) for server, size in zip(servers, SIZES, strict=True)]
        clients = [server.start().http for server in servers]
        rounds = [list(map(one_round, clients, queued)) for _ in range(ROUNDS)]
        figures = {
            f"{name}, ms": [statistics.median(each[side][name] for each in rounds) * 1000 for side in (0, 1)]
            for name in rounds[0][0]
        }
        figures["memory, MiB"] = [psutil.Process(each.process.pid).memory_info().rss / 2**20 for each in servers]
    print(f"{'queued':<18}{SIZES[0]:>9,}{SIZES[1]:>9,}{'ratio':>7}")
    for name, (few, many) in figures.items():
        print(f"{name:<18}{few:9.2f}{many:9.2f}{many / few:7.2f}")
    return int(any(many / few > WORST_RATIO for few, many in figures.values()))


if __name__ == "__main__":
    sys.exit(main())
