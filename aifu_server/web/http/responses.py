"""Answers that are whole before they are sent."""

import asyncio
from typing import Any

import orjson
from aiohttp import HttpVersion11, hdrs, web
from aiohttp.abc import AbstractStreamWriter
from aiohttp.helpers import rfc822_formatted_time

from aifu_server.model.codec import JSON


class Reply(web.Response):
    """Written in one step. aiohttp's general way also serves streams and cookies, and takes a tenth of a request."""

    def __init__(self, content: bytes, media_type: str, status: int = 200) -> None:
        web.StreamResponse.__init__(self, status=status, headers={hdrs.CONTENT_TYPE: media_type})
        self._content = content
        self._lasting = False

    @property
    def keep_alive(self) -> bool:
        return self._lasting

    async def prepare(self, request: web.BaseRequest) -> AbstractStreamWriter:
        headers, writer = self.headers, request.writer
        headers[hdrs.CONTENT_LENGTH] = str(len(self._content))
        headers[hdrs.DATE] = rfc822_formatted_time()
        self._lasting = request.keep_alive
        if not self._lasting or request.version != HttpVersion11:
            headers[hdrs.CONNECTION] = "keep-alive" if self._lasting else "close"
        await writer.write_headers(f"HTTP/1.1 {self.status} {self.reason}", headers)
        # The other handlers of this turn go first. TLS and the kernel push their code out of the processor's caches.
        await asyncio.sleep(0)
        await writer.write_eof(b"" if request.method == hdrs.METH_HEAD else self._content)
        return writer

    async def write_eof(self, data: bytes = b"") -> None:
        """All is sent by now."""


def json_response(value: Any, status: int = 200) -> Reply:
    """Takes a value, or the bytes of its JSON."""
    return Reply(value if isinstance(value, bytes) else orjson.dumps(value), JSON, status)
