"""KServe, with the three stages in one model, on raw bytes. It takes KServe's flags."""

import asyncio
import logging
from typing import Any

import uvicorn
import uvloop
from kserve import Model, ModelServer


class Chain(Model):
    async def predict(self, payload: bytes, headers: Any = None, response_headers: Any = None) -> bytes:
        return payload.decode().strip().upper()[::-1].encode()


class QuietLoopback(uvicorn.Config):
    """KServe has no setting for either: it listens on every interface, and logs each request."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options | {"host": "127.0.0.1", "access_log": False})


if __name__ == "__main__":
    uvicorn.Config = QuietLoopback
    uvloop.install()  # its own --event-loop has no effect with one worker
    asyncio.set_event_loop(asyncio.new_event_loop())
    logging.disable(logging.INFO)
    model = Chain("chain")
    model.ready = True
    ModelServer().start([model])
