import sqlite3
from contextlib import closing

import pytest
from harness import Server, ok, until

JOBS = "/aifu/v1/jobs"

MODULES = """
import os
import signal
import time
from pathlib import Path

from aifu_server import Context, Reject, aim


class Coded(KeyError):
    vesta_code = 630


def tick(path):
    with open(path, "a") as file:
        file.write(".")
    return len(Path(path).read_text())


@aim(replicas=2)
def narrow(path: str, context: Context) -> str:
    tick(path + ".runs")
    while not Path(path).exists() and not context.cancelled:
        time.sleep(0.01)
    return path


@aim
def flaky(path: str, failures: int = 0) -> int:
    runs = tick(path)
    if failures < 0:
        raise Reject("never")
    if runs <= failures:
        raise Coded("not yet")
    return runs


@aim
def fatal(path: str) -> int:
    while not Path(path + ".go").exists():
        time.sleep(0.01)
    tick(path)
    os.kill(os.getpid(), signal.SIGKILL)
"""


class Desk:
    """One account's view of the job routes."""

    def __init__(self, server, headers=None):
        self.server, self.headers = server, headers

    def ask(self, method, tail="", **options):
        headers = {**(self.headers or {}), **options.pop("headers", {})}
        return self.server.http.request(method, JOBS + tail, headers=headers, **options)

    def post(self, workflow, inputs, **extra):
        return self.ask("POST", json={"workflow": workflow, "inputs": inputs, **extra})

    def submit(self, workflow, inputs, **extra):
        return ok(self.post(workflow, inputs, **extra), 202).json()["id"]

    def get(self, job, wait=0):
        return ok(self.ask("GET", f"/{job}?wait={wait}")).json()

    def ended(self, job):
        return self.get(job, 50)

    def running(self, job):
        return until(lambda: self.get(job)["state"] == "running")

    def page(self, **query):
        return ok(self.ask("GET", params=query)).json()

    def other(self, name):
        desk = Desk(self.server, self.server.add_account(name))
        until(lambda: desk.ask("GET").status_code == 200)
        return desk


def _options(settings, files):
    return {"settings": f'[outbound]\nallow = ["127.0.0.1"]\n{settings}', "files": {"store/jobs.py": MODULES, **files}}


@pytest.fixture(scope="session")
def job_home():
    return _options


@pytest.fixture(scope="session")
def desk(tmp_path_factory):
    """It has the further accounts `second` and `third`."""
    server = Server(tmp_path_factory.mktemp("home"), **_options("", {}))
    others = [server.add_account(name) for name in ("second", "third")]
    made = Desk(server)
    made.second, made.third = (Desk(server, headers) for headers in others)
    try:
        server.start()
        yield made
    finally:
        server.kill()


@pytest.fixture
def own_desk(own_server):
    return lambda settings="", files=None: Desk(own_server(**_options(settings, files or {})))


@pytest.fixture
def rows():
    """Counts the rows of a server's tables."""

    def count(server, *tables):
        with closing(sqlite3.connect(f"file:{server.home}/data/state.db?mode=ro", uri=True)) as database:
            return sum(database.execute(f"SELECT count(*) FROM {table}").fetchone()[0] for table in tables)

    return count
