"""DBOS on SQLite, with the three stages in one step. It has no server, so aiohttp's stands in front of it.

Usage: serve_dbos.py PORT
"""

import asyncio
import sys

import uvloop
from aiohttp import web
from dbos import DBOS


@DBOS.step()
def stages(text: str) -> str:
    return text.strip().upper()[::-1]


@DBOS.workflow()
def chain(text: str) -> str:
    return stages(text)


async def handle(request: web.BaseRequest) -> web.Response:
    """Calls the workflow, which records its start and its result as a queued one does, and waits for no poll."""
    return web.Response(text=await asyncio.to_thread(chain, await request.text()))


async def serve(port: int) -> None:
    await asyncio.get_running_loop().create_server(web.Server(handle, access_log=None), "127.0.0.1", port)
    await asyncio.Event().wait()


if __name__ == "__main__":
    DBOS(config={"name": "chain", "system_database_url": "sqlite:///dbos.db", "log_level": "ERROR"})
    DBOS.launch()
    uvloop.run(serve(int(sys.argv[1])))
