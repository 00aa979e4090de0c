"""The floor: aiohttp's low-level server, which compares a token and runs the work inline."""

import argparse
import asyncio
import hmac
import json
import ssl
from collections.abc import AsyncIterator
from pathlib import Path

import uvloop
from aiohttp import web


async def tokens(prompt: str) -> AsyncIterator[str]:
    for number in range(200):
        yield f"{prompt}{number}"


async def stream(request: web.BaseRequest, prompt: str) -> web.StreamResponse:
    response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
    await response.prepare(request)
    async for token in tokens(prompt):
        await response.write(f"data: {json.dumps(token)}\n\n".encode())
    return response


async def serve(port: int, authorization: str, certs: Path | None) -> None:
    async def handle(request: web.BaseRequest) -> web.Response:
        if not hmac.compare_digest(request.headers.get("Authorization", ""), authorization):
            return web.Response(status=401)
        text = (await request.content.read()).decode()
        if request.raw_path.endswith("/tokens"):
            return await stream(request, text)
        return web.Response(text=text.strip().upper()[::-1])

    tls = None
    if certs:
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.minimum_version = ssl.TLSVersion.TLSv1_3
        tls.load_cert_chain(certs / "server.pem", certs / "server.key")
    await asyncio.get_running_loop().create_server(web.Server(handle, access_log=None), "127.0.0.1", port, ssl=tls)
    await asyncio.Event().wait()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--authorization", required=True)
    parser.add_argument("--certs", type=Path)
    parser.add_argument("port", type=int)
    arguments = parser.parse_args()
    uvloop.run(serve(arguments.port, arguments.authorization, arguments.certs))


if __name__ == "__main__":
    main()
