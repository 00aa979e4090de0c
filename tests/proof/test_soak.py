"""A server holds no more after much work than after a little."""

import asyncio
import sys
from pathlib import Path

import aiohttp
import pytest
from harness import ok, until

HOME = Path(__file__).parent / "home"
CLIENTS = 8
EXCHANGES_EACH = 10
WORKFLOWS = ["Chain", "Chant", "streaming", "branching"]

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


async def one_life(ask, controller, number, lasting):
    """An instance that is stopped with work unread, and as much work again on one that lasts."""
    workflow = WORKFLOWS[number % len(WORKFLOWS)]
    started = await ask("POST", f"{controller}/AIW/Start", json={"workflow": workflow, "durable": number % 5 > 0})
    instance = f"{controller}/AIW/{started['id']}"
    inputs = {"data": "AQ==", **({"tag": "AQ=="} if workflow == "branching" else {})}
    for step in range(EXCHANGES_EACH // 2):
        keyed = {"Idempotency-Key": f"{number} {step}"}
        await ask("POST", f"{instance}/{'Exchange' if step % 2 else 'Input'}", json={"inputs": inputs}, headers=keyed)
        await ask("POST", f"{lasting}/Input/data", json="AQ==")
        await ask("GET", f"{lasting}/Output/Output")
    await ask("GET", f"{instance}/Stop")


async def work(server, lasting, instances):
    connector = aiohttp.TCPConnector(ssl=server.tls())
    async with aiohttp.ClientSession(server.url, headers=server.bearer(), connector=connector) as http:

        async def ask(method, path, headers=(), **options):
            headers = {"Accept": "application/json", **dict(headers)}
            async with http.request(method, path, headers=headers, **options) as response:
                assert response.ok, await response.text()
                return await response.json()

        async def client(own):
            made = await ask("POST", "/MPAI/AIFU/Controller")
            for number in numbers:
                await one_life(ask, f"{made['prefix']}/{made['id']}", number, own.path)
            await ask("DELETE", f"{made['prefix']}/Controller/{made['id']}")

        numbers = iter(instances)
        await asyncio.gather(*map(client, lasting))


@pytest.mark.parametrize(
    "instances", [pytest.param(300, marks=pytest.mark.slow), pytest.param(10_000, marks=pytest.mark.long)]
)
async def test_memory_threads_and_files_stay_flat(own_server, instances):
    server = own_server(samples=HOME)
    lasting = [server.instance(["Chain", "backwards"][number % 2]) for number in range(CLIENTS)]

    def census():
        return ok(server.run("census", unused=True)).json()["outputs"]["Output"]

    async def after(numbers, files):
        await work(server, lasting, numbers)
        await asyncio.sleep(1)  # reads are recorded late
        return until(lambda: (held := census())["files"] <= files and held)  # it opens some for a moment each second

    warm = await after(range(-200, 0), census()["files"] + 2)  # the audit log, and the journal's reader
    end = await after(range(instances), warm["files"])
    print(f"{instances * EXCHANGES_EACH} exchanges, {instances} instances: from {warm} to {end}")
    # Room for caches and a few threads, but not for one block from each exchange.
    assert end["blocks"] - warm["blocks"] < 1500
    assert end["pages"] < 1.2 * warm["pages"]
    assert end["threads"] <= warm["threads"] + 2 * CLIENTS
