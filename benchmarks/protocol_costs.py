"""What the OpenAI API, MCP and the Open Inference Protocol cost beside `/run`. Exits with 1 if a target is missed.

Each figure is the server's CPU time for a request over that of `/run` on the same work, over TLS with 32 connections.
The two take turns, and the median of the rounds counts. The last two compare a server that has the protocols on, and
unused, with one that has them off.

Usage: python benchmarks/protocol_costs.py [ROUNDS]    (by default 7)
"""

import asyncio
import io
import json
import re
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from harness import Server
from protocols.talking import MODERN, rpc, user

CONNECTIONS = 32
MOST = 1.25
TEXT = "the quick brown fox jumps over the lazy dog, and then back again"
STORE = """
    from collections.abc import Iterator
    from aifu_server import aim

    @aim
    def shout(text: str) -> str: return text.upper()
    @aim
    def spell(text: str) -> Iterator[str]: yield from text
    @aim
    def embed(text: str) -> list[float]: return [len(text) / 7] * 384
"""
ARRAYS = """
    import numpy as np
    from aifu_server import aim

    @aim
    def halve(array: np.ndarray) -> np.ndarray: return array / 2
"""
OFF = "".join(f"gateways.{name}.enabled = false\n" for name in ("openai", "mcp", "inference"))


def post(path, fields=None, body=b"", headers=()):
    return (
        path,
        (json.dumps(fields).encode() if fields else b"") + body,
        {"Content-Type": "application/json", **dict(headers)},
    )


def cases():
    """Yields a name, how many requests make a round, the request to `/run`, and the protocol's."""

    def run(workflow, **headers):
        return post(f"/aifu/v1/run/{workflow}", {"inputs": {"text": TEXT}}, headers=headers)

    def mcp(version):
        request = rpc("tools/call", version, name="shout", arguments={"text": TEXT})
        return post("/mcp", request["json"], headers=request["headers"])

    shout, spell, chat = run("shout"), run("spell", Accept="text/event-stream"), "/v1/chat/completions"
    text = {"name": "text", "datatype": "BYTES", "shape": [1], "data": [TEXT]}
    yield "chat", 3200, shout, post(chat, {"model": "shout", "messages": user(TEXT)})
    yield "responses", 3200, shout, post("/v1/responses", {"model": "shout", "input": TEXT})
    yield (
        "a chat stream of 64 items",
        160,
        spell,
        post(chat, {"model": "spell", "messages": user(TEXT), "stream": True}),
    )
    embeddings = post("/v1/embeddings", {"model": "embed", "input": TEXT, "encoding_format": "base64"})
    yield "an embedding", 1600, run("embed"), embeddings
    yield f"an MCP call, {MODERN}", 3200, shout, mcp(MODERN)
    yield "an MCP call, after a handshake", 3200, shout, mcp(None)
    yield "infer, a text in JSON", 3200, shout, post("/v2/models/shout/infer", {"inputs": [text]})
    yield "generate", 3200, shout, post("/v2/models/shout/generate", {"text_input": TEXT})

    picture = np.ones((3, 224, 224), np.float32)
    np.save(npy := io.BytesIO(), picture)
    array = {
        "name": "array",
        "datatype": "FP32",
        "shape": picture.shape,
        "parameters": {"binary_data_size": picture.nbytes},
    }
    head = {"inputs": [array], "parameters": {"binary_data_output": True}}
    length = {"Inference-Header-Content-Length": len(json.dumps(head))}
    bare = post("/aifu/v1/run/halve", body=npy.getvalue(), headers={"Content-Type": "application/x-npy"})
    yield "infer, 600 kB in binary", 160, bare, post("/v2/models/halve/infer", head, picture.tobytes(), length)


def cpu_seconds(server):
    return sum(psutil.Process(server.process.pid).cpu_times()[:2])


async def load(server, connections, request, count):
    """Returns the server's CPU time for so many requests."""
    path, body, headers = request
    fields = {"Host": "localhost", "Content-Length": len(body)} | server.bearer() | headers
    message = (
        f"POST {path} HTTP/1.1\r\n" + "".join(f"{k}: {v}\r\n" for k, v in fields.items()) + "\r\n"
    ).encode() + body

    async def ask(reader, writer):
        for _ in range(count // CONNECTIONS):
            writer.write(message)
            head = await reader.readuntil(b"\r\n\r\n")
            length = re.search(rb"\nContent-Length: (\d+)", head)
            answer = await (reader.readexactly(int(length[1])) if length else reader.readuntil(b"\r\n0\r\n\r\n"))
            assert head.startswith(b"HTTP/1.1 200") and not re.search(rb'"error":{|"isError":true', answer[:999]), (
                answer
            )

    before = cpu_seconds(server)
    await asyncio.gather(*(ask(*each) for each in connections))
    return cpu_seconds(server) - before


async def compare(server, rounds):
    connections = [
        await asyncio.open_connection("localhost", server.port, ssl=server.tls()) for _ in range(CONNECTIONS)
    ]
    rows = []
    for name, count, *pair in cases():
        taken = [[await load(server, connections, each, count) for each in pair] for _ in range(rounds + 1)][1:]
        usual = statistics.median(run for run, _ in taken) / count * 1e6
        rows.append(
            (f"{name}, where /run takes {usual:.0f} µs", statistics.median(own / run for run, own in taken), MOST)
        )
    for _, writer in connections:
        writer.close()
    return rows


def unused(folder, rounds):
    def start(settings):
        with Server(folder, settings, {"store/text.py": STORE}, samples=None) as server:
            server.start()
            return cpu_seconds(server), psutil.Process(server.process.pid).memory_info().rss

    start("")  # which makes the certificates
    pairs = [(start(""), start(OFF)) for _ in range(rounds)]
    for index, what in enumerate(("CPU time to start", "idle memory")):
        yield f"{what}, unused over off", min(on[index] for on, _ in pairs) / min(off[index] for _, off in pairs), 1.05


def main():
    rounds = int(sys.argv[1]) if len(sys.argv) > 1 else 7
    with tempfile.TemporaryDirectory() as folder:
        with Server(
            Path(folder, "busy"), files={"store/text.py": STORE, "store/arrays.py": ARRAYS}, samples=None
        ) as server:
            rows = asyncio.run(compare(server.start(), rounds))
        rows += unused(Path(folder, "idle"), rounds)
    for what, figure, most in rows:
        print(f"{figure:5.2f} (at most {most})  {what}")
    return any(figure > most for _, figure, most in rows)


if __name__ == "__main__":
    sys.exit(main())
