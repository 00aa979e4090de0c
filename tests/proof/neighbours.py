"""One account that floods, stalls and fills its quota, and another that works as usual. All goes to loopback."""

import asyncio
import gzip
import os
import random
import time
from collections import Counter, defaultdict
from contextlib import asynccontextmanager, suppress

import aiohttp

MIB = 1 << 20
MEMORY_BYTES = 64 * MIB
SETTINGS = f"""
[limits]
memory_bytes = {MEMORY_BYTES}
stored_bytes = {8 * MIB}
waiting_calls = 16
queue_messages = 16
stall_seconds = 1
"""
MODULES = """
    import time
    from collections.abc import Iterator
    from aifu_server import aim

    @aim(replicas=1)
    def model(data: bytes) -> int:
        time.sleep(0.02)
        return len(data)

    @aim(replicas=1)
    def blob(size: int) -> bytes:
        return bytes(size)

    @aim(replicas=1)
    def tokens(count: int) -> Iterator[str]:
        yield from map(str, range(count))

    @aim
    def keys(document: dict) -> int:
        return len(document)
"""
RUN = "/aifu/v1/run"
BYTES = {"Content-Type": "application/octet-stream"}


class Account:
    def __init__(self, server, headers):
        self.server, self.headers = server, headers
        connector = aiohttp.TCPConnector(ssl=server.tls(), limit=0)
        self.http = aiohttp.ClientSession(server.url, connector=connector, headers=headers)

    async def ask(self, method, path, **options):
        """Returns the JSON of an answer that must be a success."""
        async with self.http.request(method, path, **options) as response:
            assert response.ok, f"{method} {path}: {response.status} {await response.text()}"
            return await response.json()

    async def instance(self, workflow):
        made = await self.ask("POST", "/MPAI/AIFU/Controller")
        path = f"{made['prefix']}/{made['id']}/AIW"
        return f"{path}/{(await self.ask('POST', f'{path}/Start', json={'workflow': workflow}))['id']}"


@asynccontextmanager
async def pressure(server, headers, seed, stall_seconds=1):
    """Presses on the server while the block lasts. Yields a count of the settings that its refusals have named."""
    account, chance, refusals = Account(server, headers), random.Random(seed), Counter()
    zeros, noise = gzip.compress(bytes(6 * MIB)), chance.randbytes(MIB)
    many_values = b'{"inputs":{"document":{"a":[' + b'"",' * 800_000 + b"0]}}}"
    streams = [await account.instance("tokens") for _ in range(4)]
    queue = await account.instance("model")
    await account.ask("GET", f"{queue}/Pause")

    async def post(path, **options):
        async with account.http.post(path, **options) as response:
            text = await response.text()
        assert response.ok or response.status in (413, 429), text
        if not response.ok:
            refusals[text.partition("[limits] ")[2].partition(" ")[0].strip(".,")] += 1
            await asyncio.sleep(chance.uniform(0.1, 0.4))

    async def stall(path, length, body):
        """Sends a request, or a part of one, and reads nothing until the server has had time to cut it off."""
        _, writer = await asyncio.open_connection("127.0.0.1", server.port, ssl=server.tls())
        try:
            writer.transport.pause_reading()
            head = f"POST {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: {headers['Authorization']}\r\n"
            writer.write(f"{head}Content-Type: application/json\r\nContent-Length: {length}\r\n\r\n".encode() + body)
            await asyncio.sleep(stall_seconds + chance.uniform(0.5, 2))
        finally:
            writer.transport.abort()

    async def repeat(act):
        while True:
            with suppress(aiohttp.ClientConnectionError):  # a body that is refused may be cut off
                await act()

    large_answer = b'{"inputs":{"size":%d}}' % (4 * MIB)
    acts = [
        *[lambda: post(f"{RUN}/model", data=b"a", headers=BYTES)] * 24,
        *[lambda: post(f"{RUN}/model", data=zeros, headers=BYTES | {"Content-Encoding": "gzip"})] * 8,
        *[lambda: stall(f"{RUN}/blob", len(large_answer), large_answer)] * 4,
        *[lambda: stall(f"{RUN}/keys", MIB, b'{"inputs"')] * 2,
        lambda: post(f"{RUN}/keys", data=many_values, headers={"Content-Type": "application/json"}),
        lambda: post(f"{chance.choice(streams)}/Input/count", json=1000),
        lambda: post(f"{queue}/Input/data", data=noise, headers=BYTES),
    ]
    async with account.http, asyncio.TaskGroup() as group:
        tasks = [group.create_task(repeat(act)) for act in acts]
        yield refusals
        for task in tasks:
            task.cancel()


async def ordinary_work(server, headers, done):
    """Uses the same modules through every door until `done()`, and checks each answer. Returns seconds by door."""
    account, seconds, data = Account(server, headers), defaultdict(list), os.urandom(100_000)

    async def run():
        return await account.ask("POST", f"{RUN}/model", data=data, headers=BYTES)

    async def session():
        return await account.ask("POST", f"{RUN}/model", data=data, headers=BYTES | {"AIFU-Session": "a"})

    async def queue():
        await account.ask("POST", f"{instance}/Input/data", data=data, headers=BYTES)
        return await account.ask("GET", f"{instance}/Output/Output", headers={"Accept": "application/json"})

    async def job():
        submitted = await account.ask("POST", "/aifu/v1/jobs?workflow=model", data=data, headers=BYTES)
        path = f"/aifu/v1/jobs/{submitted['id']}"
        ended = await account.ask("GET", f"{path}?wait=30")
        await account.ask("DELETE", path)
        return ended["outputs"]["Output"]

    async def websocket():
        await socket.send_bytes(data)
        output, _ = await socket.receive_json(), await socket.receive_json()
        return output["value"]

    async def stream():
        answer = await account.ask("POST", f"{RUN}/tokens", json={"inputs": {"count": 2}})
        assert answer["outputs"]["Output"] == ["0", "1"]
        return await run()

    async with account.http:
        instance = await account.instance("model")
        async with account.http.ws_connect(f"{instance}/Stream") as socket:
            while not seconds or not done():
                for door in run, session, queue, job, websocket, stream:
                    began = time.perf_counter()
                    assert await door() == len(data)
                    seconds[door.__name__].append(time.perf_counter() - began)
    return seconds
