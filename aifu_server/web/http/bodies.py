"""Reads request bodies within their limits, and the query parameters and headers that routes share."""

import asyncio
import math
import re
import zlib
from collections.abc import AsyncIterator, Iterator
from io import BytesIO
from typing import TypeVar

from aiohttp import hdrs, web
from aiohttp.http import HttpProcessingError
from pydantic import BaseModel, ConfigDict, ValidationError

from aifu_server.concurrency.memory import SMALL_BYTES, Hold
from aifu_server.model.datatypes import read_json
from aifu_server.model.datatypes.documents import parsing_costs
from aifu_server.model.errors import Malformed, Stalled, TooLarge, UnsupportedMedia
from aifu_server.model.names import quote
from aifu_server.web.http.routing import RequestContext

_SMALL_BYTES = 1 << 16
_LONGEST_KEY = 255
_PIECE_BYTES = 1 << 7
"""This much inflates to 128 KiB at most."""
_STEP_BYTES = 1 << 16
"""Other requests get their turn each time that this much has been inflated."""
_ALWAYS_PARSED_BYTES = 1 << 22
_JSON_START = re.compile(rb"(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?[\s\0]*+[\[{]")


class Body(BaseModel):
    """Validates a JSON request body. It ignores unknown keys, which the standard allows."""

    model_config = ConfigDict(extra="ignore", strict=True, allow_inf_nan=False, defer_build=True)


B = TypeVar("B", bound=Body)


class _BodyReader:
    """Reads one body, enforces its size limit, and gives up on a client that stalls."""

    def __init__(self, ctx: RequestContext, limit: int, setting: str) -> None:
        self._ctx = ctx
        self._counted = 0
        self._request = ctx.request
        self._limit = limit
        self._setting = setting
        self._timeout = ctx.service.settings.limits.stall_seconds
        self._encoding = ctx.request.headers.get(hdrs.CONTENT_ENCODING, "identity").lower()
        # Compression makes some data a little longer.
        self._most_sent = self._limit if self._encoding == "identity" else self._limit + self._limit // 100 + 1024

    async def read(self) -> bytes:
        """Returns the whole body. It stops reading while its caller's share of memory is used up."""
        self._check_headers()
        sent = await self._buffer(self._request.content_length or 0)
        await self._invite()
        while chunk := await self._chunk():
            sent.write(chunk)
            await self._count(sent.tell())
        sent.truncate()
        if self._encoding == "identity" or not sent.tell():
            return sent.getvalue()
        body, checked = sent.getvalue(), 0
        stated = int.from_bytes(body[-4:], "little") if self._encoding == "gzip" else 0  # only a hint
        inflated = await self._buffer(stated if stated <= self._limit else 0)
        for piece in self._inflate(body):
            inflated.write(piece)
            if inflated.tell() > self._limit:
                raise self._too_large()
            if (checked := checked + len(piece) + _PIECE_BYTES) >= _STEP_BYTES:
                checked = 0
                await self._count(inflated.tell())
                await asyncio.sleep(0)
        await self._count(inflated.tell())
        inflated.truncate()
        return inflated.getvalue()

    async def _buffer(self, size: int) -> BytesIO:
        """Waits for that much memory. Unlike a join of pieces, the buffer never has the body twice."""
        await self._count(size)
        return BytesIO(bytes(size))

    async def _count(self, size: int) -> None:
        if size > max(self._counted, SMALL_BYTES):
            await self._ctx.memory.grow(size - self._counted)
            self._counted = size

    async def pieces(self) -> AsyncIterator[bytes]:
        self._check_headers()
        await self._invite()
        while chunk := await self._chunk():
            yield chunk

    def _check_headers(self) -> None:
        request = self._request
        if self._encoding not in ("identity", "gzip", "deflate"):
            raise UnsupportedMedia(f"Content-Encoding {quote(self._encoding)} is not supported. Use gzip, or none.")
        if (request.content_length or 0) > self._most_sent:
            raise self._too_large()

    async def _invite(self) -> None:
        """Sends 100 Continue. That comes after the checks, so that a client that is refused never sends its body."""
        request = self._request
        if request.headers.get(hdrs.EXPECT, "").lower() == "100-continue":
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            request.writer.output_size = 0

    async def _chunk(self) -> bytes:
        try:
            async with asyncio.timeout(self._timeout):
                chunk = await self._request.content.readany()
        except TimeoutError:
            raise Stalled(f"No more of the body came for {self._timeout:g} s ([limits] stall_seconds).") from None
        except (web.RequestPayloadError, HttpProcessingError):
            raise _unreadable() from None
        if self._request.content.total_bytes > self._most_sent:
            raise self._too_large()
        return chunk

    def _inflate(self, body: bytes) -> Iterator[bytes]:
        """Yields the body in decompressed pieces. aiohttp's own code for that accepts a truncated gzip stream."""
        bare = self._encoding == "deflate" and body[0] & 0xF != 8  # some clients leave out zlib's header
        window = -zlib.MAX_WBITS if bare else zlib.MAX_WBITS | 32
        inflater = zlib.decompressobj(window)
        for start in range(0, len(body), _PIECE_BYTES):
            piece = body[start : start + _PIECE_BYTES]
            while piece:
                if inflater.eof:  # gzip streams may follow one another
                    inflater = zlib.decompressobj(window)
                try:
                    yield inflater.decompress(piece)
                except zlib.error:
                    raise _unreadable() from None
                piece = inflater.unused_data
        if not inflater.eof:
            raise _unreadable()

    def _too_large(self) -> TooLarge:
        return TooLarge(f"The body is over {self._limit} bytes, which is all that {self._setting} allows.")


def _unreadable() -> Malformed:
    return Malformed("The body is cut short, or does not match its Content-Encoding. Send it again, whole.")


async def read_body(
    ctx: RequestContext, limit: int | None = None, setting: str = "[limits] message_bytes", *, raw: bool = False
) -> bytes:
    """Reads a body within `memory_bytes`. Unless it is `raw`, it also gets the memory to be parsed if it is JSON."""
    request = ctx.request
    content = request.content
    arrived = content.is_eof() and hdrs.CONTENT_ENCODING not in request.headers and not content.exception()
    limit = limit or ctx.service.settings.limits.message_bytes
    if arrived and content.total_bytes <= limit and content.total_bytes <= SMALL_BYTES:
        return content.read_nowait()
    body = await _BodyReader(ctx, limit, setting).read()
    if not raw:
        await reserve_for_json(ctx, body)
    return body


async def reserve_for_json(ctx: RequestContext, data: bytes, hold: Hold | None = None) -> None:
    """Waits for the memory that parsing takes, if the data is JSON. Raises `TooLarge` if there can never be enough."""
    if len(data) <= SMALL_BYTES or not _JSON_START.match(data):
        return
    limit, cost = ctx.service.memory.limit, 0
    for part in parsing_costs(data):  # on the loop, where it delays others less than a thread that wants the GIL
        cost += part
        await asyncio.sleep(0)
    if cost > max(limit, _ALWAYS_PARSED_BYTES):
        raise TooLarge(
            f"Parsing this JSON would take about {cost} bytes, which is over [limits] memory_bytes ({limit}). "
            "Send fewer values at once, or send them as bytes or a tensor."
        )
    if cost:
        await (hold or ctx.memory).grow(cost)


async def body_pieces(ctx: RequestContext, limit: int, setting: str) -> AsyncIterator[bytes]:
    """Yields a body as it arrives. One that is compressed is read whole, within `message_bytes`."""
    if ctx.request.headers.get(hdrs.CONTENT_ENCODING, "identity").lower() != "identity":
        yield await read_body(ctx, min(limit, ctx.service.settings.limits.message_bytes), raw=True)
        return
    async for piece in _BodyReader(ctx, limit, setting).pieces():
        yield piece


def parse_model(data: bytes, model: type[B], strict: bool = True) -> B:
    fields = read_json(data) if data.strip() else {}
    if not isinstance(fields, dict):
        raise Malformed("The body must be a JSON object.")
    try:
        return model.model_validate(fields, strict=None if strict else False)
    except ValidationError as error:
        faults = (f"{'.'.join(map(str, each['loc']))}: {each['msg']}." for each in error.errors()[:5])
        raise Malformed(f"The body does not fit this route. {' '.join(faults)}") from None


async def read_model(ctx: RequestContext, model: type[B]) -> B:
    """Reads a small JSON body. Ignores its Content-Type, since `curl -d` labels JSON as URL-encoded."""
    return parse_model(await read_body(ctx, _SMALL_BYTES, "a control request"), model)


def query_number(ctx: RequestContext, name: str, most: float = math.inf) -> float | None:
    """Returns a query parameter as a number from 0, capped at `most`, or None if it is absent."""
    text = ctx.request.query.get(name) if "?" in ctx.request.raw_path else None
    if text is None:
        return None
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 <= number < math.inf:
        raise Malformed(f"`{name}` must be a number, 0 or more, not {quote(text)}.")
    return min(number, most)


def query_flag(ctx: RequestContext, name: str) -> bool:
    word = ctx.request.query.get(name, "false")
    if word.lower() not in ("true", "1", "", "false", "0"):
        raise Malformed(f"`{name}` must be true or false, not {quote(word)}.")
    return word.lower() in ("true", "1", "")


def idempotency_key(ctx: RequestContext) -> str | None:
    key = ctx.request.headers.get("Idempotency-Key")
    if key is not None and not 0 < len(key) <= _LONGEST_KEY:
        raise Malformed(f"An Idempotency-Key has 1 to {_LONGEST_KEY} characters.")
    return key


def page_size(ctx: RequestContext) -> int:
    """Returns how many entries a list's page is to have: 100, or the query's `limit`, from 1 to 1,000."""
    limit = query_number(ctx, "limit", 1000)
    return 100 if limit is None else max(int(limit), 1)
