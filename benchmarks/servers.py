"""What workers gain, what PostgreSQL costs, and how long a failover leaves durable work without service.

The time without service is the longest gap between two durable exchanges, which one client asks of a standby.
Each figure is the median of three rounds. It needs Linux, PostgreSQL's programs and the extra `postgres`.

Usage: python benchmarks/servers.py
"""

import asyncio
import itertools
import signal
import sys
import tempfile
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import aiohttp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from harness import Server, until
from postgres import Postgres, shared_state

ROUNDS, SECONDS, CALLERS, LEASE = 3, 2, 32, 5
SETTINGS = 'log.level = "error"'
STORE = """
    from aifu_server import aim

    @aim
    def echo(text: str) -> str:
        return text

    @aim
    def compute(text: str) -> str:
        sum(number * number for number in range(100_000))
        return text
"""


def new_server(stack, environment=None):
    home = stack.enter_context(tempfile.TemporaryDirectory())
    return stack.enter_context(Server(home, SETTINGS, {"store/app.py": STORE}, samples=None, environment=environment))


def rate(server, exchanges):
    """Returns how many exchanges finish in a second. Each is a list of requests, of which the last gives `abc`."""

    async def repeat(http, requests, begin):
        done = 0
        while time.monotonic() < begin + SECONDS:
            for method, path in requests:
                async with http.request(method, path, data="abc" if method == "POST" else None) as answer:
                    body = await answer.read()
            assert body == b"abc", body
            done += begin < time.monotonic() < begin + SECONDS
        return done

    async def load():
        connector, begin = aiohttp.TCPConnector(ssl=server.tls()), time.monotonic() + 1
        async with aiohttp.ClientSession(server.url, headers=server.bearer(), connector=connector) as http:
            return sum(await asyncio.gather(*(repeat(http, each, begin) for each in exchanges))) / SECONDS

    return asyncio.run(load())


def computing_rate(workers):
    with ExitStack() as stack:
        server = new_server(stack).start("--workers", str(workers))
        return rate(server, [[("POST", "/aifu/v1/run/compute")]] * CALLERS)


def durable_rate(environment):
    with ExitStack() as stack:
        server = new_server(stack, environment).start()
        paths = [server.instance("echo").path for _ in range(CALLERS)]
        return rate(server, [[("POST", f"{path}/Input/text"), ("GET", f"{path}/Output/Output")] for path in paths])


def gap(database, ending):
    """Returns the seconds without service after the primary has got that signal."""
    with ExitStack() as stack:
        state = shared_state(database.new_database(), LEASE)
        primary, standby = (new_server(stack, state).start() for _ in range(2))
        instance, served, enough = standby.instance("echo"), [], threading.Event()

        def ask():
            for key in itertools.count():
                while instance.send("text", "abc", headers={"Idempotency-Key": str(key)}).status_code != 200:
                    time.sleep(0.02)
                served.append(time.monotonic())
                if enough.wait(0.02):
                    return

        (client := threading.Thread(target=ask, daemon=True)).start()
        until(lambda: len(served) > 5)
        primary.process.send_signal(ending)
        until(lambda: standby.http.get("/healthz").json()["role"] == "primary", 60)
        enough.set()
        client.join()
        return max(later - earlier for earlier, later in itertools.pairwise(served))


def main():
    def ratio(name, ours, other, least):
        first, second = map(median, zip(*((ours(), other()) for _ in range(ROUNDS)), strict=True))
        print(f"{name}: {first:,.0f}/s against {second:,.0f}/s, {first / second:.2f} (at least {least})", flush=True)
        return first / second >= least

    def seconds(name, ending, most):
        found = median(gap(database, ending) for _ in range(ROUNDS))
        print(f"Without service after {name}: {found:.2f} s (under {most})", flush=True)
        return found < most

    with Postgres() as database:
        met = [
            ratio("Two workers against one", lambda: computing_rate(2), lambda: computing_rate(1), 1.6),
            ratio(
                "Durable exchanges, PostgreSQL against SQLite",
                lambda: durable_rate(shared_state(database.new_database())),
                lambda: durable_rate(None),
                0.5,
            ),
            seconds("an orderly stop", signal.SIGTERM, 2),
            seconds("a kill", signal.SIGKILL, 3),
            seconds(f"a freeze, with a lease of {LEASE} s", signal.SIGSTOP, LEASE + 3),
        ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
