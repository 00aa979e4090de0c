"""The measurements on real work: a photograph, a batch of records, a stream of tokens, and jobs."""

import asyncio
import json
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import uvloop

from . import HERE, Failure, Figures
from .load import WARM_SECONDS, Load, Meter, measure
from .servers import Server
from .trials import start_instances
from .websocket import frame, handshake
from .wire import HOST, request
from .workload import CONNECTIONS, JSON, SMALL

PROMPT = b"token"
TOKENS = [b"%b%d" % (PROMPT, number) for number in range(200)]
STREAMS = 8

Exchange = Callable[[], Awaitable[None]]
Begin = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[Exchange]]


@cache
def samples() -> dict[str, bytes]:
    """Made by another process, or the libraries that it loads would share pages with the servers."""
    with TemporaryDirectory() as folder:
        subprocess.run([sys.executable, HERE / "peers/real_work.py", folder], check=True)
        return {file.name: file.read_bytes() for file in Path(folder).iterdir()}


def _load(server: Server, seconds: float, sent: bytes, is_right: Callable[[bytes], bool], connections: int) -> Figures:
    """Servers write the same result in different ways, so the first answer is checked and the others must equal it."""
    if not is_right(answer := server.ask(sent).ok()):
        raise Failure(f"The answer to {sent[:80]!r} is wrong: {answer[:300]!r}")
    return measure(server, seconds, lambda _: Load([[sent]], [answer], connections))


def _result(body: bytes) -> Any:
    value = json.loads(body)
    return value["outputs"]["Result"] if isinstance(value, dict) and "outputs" in value else value


def _sample(server: Server, seconds: float, work: str, connections: int) -> Figures:
    sent, right = server.recipe.requests[work](samples()[work]), json.loads(samples()[f"{work}.result"])
    return _load(server, seconds, sent, lambda body: _result(body) == right, connections)


def photo(server: Server, seconds: float) -> Figures:
    return _sample(server, seconds, "photo", 4)


def records(server: Server, seconds: float) -> Figures:
    return _sample(server, seconds, "records", 8)


def _by_token(figures: Figures) -> Figures:
    return figures | {"rate": figures["rate"] * len(TOKENS), "cpu_us": figures["cpu_us"] / len(TOKENS)}


def events(server: Server, seconds: float) -> Figures:
    sent = server.recipe.requests["tokens"](PROMPT)
    return _by_token(_load(server, seconds, sent, lambda body: re.findall(PROMPT + rb"\d+", body) == TOKENS, STREAMS))


def first_token(server: Server, seconds: float) -> Figures:
    """The time to a stream's first token, on one more connection while the others are loaded."""
    sent, waits = server.recipe.requests["tokens"](PROMPT), []

    async def begin(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> Exchange:
        async def exchange() -> None:
            began = time.perf_counter()
            writer.write(sent)
            await reader.readuntil(TOKENS[0])
            waits.append(time.perf_counter() - began)
            await reader.readuntil(TOKENS[-1])
            await reader.readuntil(b"\r\n0\r\n\r\n")

        return exchange

    with ThreadPoolExecutor() as pool:
        background = pool.submit(events, server, seconds + 1)
        time.sleep(WARM_SECONDS)
        _repeat(server, seconds, 1, begin)
    return {"p50_ms": statistics.median(waits) * 1000, "errors": background.result()["errors"]}


def socket_tokens(server: Server, seconds: float) -> Figures:
    """Each client has an instance and a WebSocket, and asks for one stream after the other."""
    instances = start_instances(server, STREAMS, "tokens")
    ask = frame({"inputs": {"prompt": PROMPT.decode()}})

    @cache
    def frames(digits: int) -> bytes:
        texts = [*(b'"port":"Output","value":"%b"' % token for token in TOKENS), b'"done":true']
        payloads = (b'{"exchange":%b,%b}' % (b"\0" * digits, text) for text in texts)
        return b"".join(b"\x81%c%b" % (len(payload), payload) for payload in payloads)

    async def begin(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> Exchange:
        writer.write(handshake(server, instances.pop()))
        await reader.readuntil(b"\r\n\r\n")
        number = 0

        async def exchange() -> None:
            nonlocal number
            digits = b"%d" % (number := number + 1)
            right = frames(len(digits)).replace(b"\0" * len(digits), digits)
            writer.write(ask)
            if (got := await reader.readexactly(len(right))) != right:
                raise Failure(f"A frame is wrong: {got[:300]!r}")

        return exchange

    return _by_token(_repeat(server, seconds, STREAMS, begin))


def jobs(server: Server, seconds: float) -> Figures:
    """Each client submits a job, and waits for its result."""
    headers = server.recipe.headers
    body = json.dumps({"workflow": "chain", "inputs": {"Text": SMALL.text.decode()}}).encode()
    submit = request("POST", "/aifu/v1/jobs", {**headers, **JSON}, body)

    async def begin(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> Exchange:
        async def ask(message: bytes) -> Any:
            writer.write(message)
            length = re.search(rb"Content-Length: (\d+)", await reader.readuntil(b"\r\n\r\n"))
            return json.loads(await reader.readexactly(int(length[1])))

        async def exchange() -> None:
            job = await ask(submit)
            job = await ask(request("GET", f"/aifu/v1/jobs/{job.get('id')}?wait=60", headers))
            if job.get("outputs") != {"Result": SMALL.answer.decode()}:
                raise Failure(f"A job's result is wrong: {job}")

        return exchange

    return _repeat(server, seconds, CONNECTIONS, begin)


def _repeat(server: Server, seconds: float, connections: int, begin: Begin) -> Figures:
    """Loads where wrk cannot. `begin` gets each new connection, and returns the exchange that it repeats."""
    done, going = 0, True

    async def client() -> None:
        nonlocal done
        reader, writer = await asyncio.open_connection(HOST, server.port, ssl=server.recipe.tls)
        exchange = await begin(reader, writer)
        while going:
            await exchange()
            done += 1
        writer.close()

    async def watch() -> Figures:
        nonlocal done, going
        await asyncio.sleep(WARM_SECONDS)
        meter, began, done = Meter(server), time.perf_counter(), 0
        await asyncio.sleep(seconds)
        meter.stop()
        going = False
        return meter.figures(done / (time.perf_counter() - began))

    async def load() -> Figures:
        async with asyncio.timeout(seconds + 60):
            return (await asyncio.gather(watch(), *(client() for _ in range(connections))))[0]

    return uvloop.run(load())
