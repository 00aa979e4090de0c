"""Sends responses whose whole body is known in advance."""

import asyncio
from typing import Any

import orjson
from aiohttp import HttpVersion11, hdrs, web
from aiohttp.abc import AbstractStreamWriter
from aiohttp.helpers import rfc822_formatted_time

from aifu_server.concurrency.offload import in_thread
from aifu_server.model.codec import JSON
from aifu_server.model.datatypes.files import PIECE_BYTES, File, MemoryFile

_WRITE_BYTES = 1 << 20


async def write_in_pieces(writer: AbstractStreamWriter | web.StreamResponse, data: bytes) -> None:
    """Writes as fast as the client reads, so that TLS neither copies all the data nor holds the loop for it."""
    for start in range(0, len(data), _WRITE_BYTES):
        if start:
            await asyncio.sleep(0)
        await writer.write(memoryview(data)[start : start + _WRITE_BYTES])


class Reply(web.Response):
    """Writes its headers and body in one step. aiohttp's general code for that takes a tenth of a request's time."""

    def __init__(self, content: bytes, media_type: str, status: int = 200) -> None:
        web.StreamResponse.__init__(self, status=status, headers={hdrs.CONTENT_TYPE: media_type})
        self.size = len(content)
        self._content = content
        self._reusable = True

    @property
    def keep_alive(self) -> bool:
        return self._reusable

    def force_close(self) -> None:
        self._reusable = False

    async def prepare(self, request: web.BaseRequest) -> AbstractStreamWriter:
        headers, writer = self._headers, request.writer
        headers[hdrs.CONTENT_LENGTH] = str(self.size)
        headers[hdrs.DATE] = rfc822_formatted_time()
        self._reusable &= request.keep_alive
        if not self._reusable or request.version != HttpVersion11:
            headers[hdrs.CONNECTION] = "keep-alive" if self._reusable else "close"
        await writer.write_headers(f"HTTP/1.1 {self._status} {self._reason}", headers)
        # aiohttp keeps this object for as long as the connection is idle.
        content, self._content = b"" if request.method == hdrs.METH_HEAD else self._content, b""
        if len(content) > _WRITE_BYTES:
            await write_in_pieces(writer, content)
            content = b""
        await writer.write_eof(content)
        return writer

    async def write_eof(self, data: bytes = b"") -> None:
        """Does nothing, because `prepare` has sent the body."""


def json_response(value: Any, status: int = 200) -> Reply:
    """Returns a JSON response for a value, or for bytes that are JSON already."""
    return Reply(value if isinstance(value, bytes) else orjson.dumps(value), JSON, status)


class _FileReply(web.StreamResponse):
    """Sends a file piece by piece, as fast as the client reads."""

    def __init__(self, file: File, media_type: str) -> None:
        super().__init__(headers={hdrs.CONTENT_TYPE: media_type})
        self.content_length = file.size
        self._file = file.kept()

    async def write_eof(self, data: bytes = b"") -> None:
        file, self._file = self._file, MemoryFile(b"")
        for start in range(0, file.size, PIECE_BYTES):
            await self.write(await in_thread(file.read, start, PIECE_BYTES))
        await super().write_eof(data)


def body_response(body: bytes | File, media_type: str) -> web.StreamResponse:
    if isinstance(body, bytes):
        return Reply(body, media_type)
    return Reply(body.data, media_type) if isinstance(body, MemoryFile) else _FileReply(body, media_type)
