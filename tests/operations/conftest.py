import pytest
from harness import Server

MODULES = """
import asyncio
import logging
import os
import threading
import warnings
from pathlib import Path

from aifu_server import Context, aim

if Path(__file__).with_name("broken").exists():
    os._exit(3)


@aim(runs="process")
def apart(text: str) -> str:
    if text == "fail":
        raise RuntimeError("in a worker")
    return text


@aim(batch=8)
async def together(text: list[str]) -> list[str]:
    if "fail" in text:
        raise RuntimeError("in a batch")
    while "hold" in text and not Path(__file__).with_name("go").exists():
        await asyncio.sleep(0.01)
    return text


@aim(timeout=0.05)
async def late(text: str) -> str:
    await asyncio.sleep(600)


@aim
def chatter(text: str, context: Context) -> str:
    context.logger.info("heard %s", text)
    context.logger.info("a count of %d", text)
    logging.getLogger("library").warning(text)
    warnings.warn(text)
    thread = threading.Thread(target=int, args=(text,))
    thread.start()
    thread.join()
    raise ValueError(text)
"""


@pytest.fixture(scope="session")
def modules():
    return {"store/operated.py": MODULES}


@pytest.fixture(scope="package")
def watched(tmp_path_factory, modules):
    """A server with a log in JSON, and with nobody else's work in its gauges."""
    settings = '[log]\nformat = "json"\nlevel = "debug"\n[modules.doze]\nreplicas = 1\n[limits]\nqueue_messages = 2'
    made = Server(tmp_path_factory.mktemp("home"), settings, modules)
    made.add_account("second")
    with made:
        yield made.start()
