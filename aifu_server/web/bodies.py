"""Reads request bodies within their limits, and writes JSON answers."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import orjson
from aiohttp import hdrs, web
from aiohttp.http import HttpProcessingError
from pydantic import BaseModel, ConfigDict, ValidationError

from aifu_server.model.datatypes import read_json
from aifu_server.model.errors import Malformed, Stalled, TooLarge, UnsupportedMedia
from aifu_server.model.names import quote
from aifu_server.web.routing import Ask

JSON = "application/json"

_SMALL_BYTES = 1 << 16
_LONGEST_KEY = 255


class Body(BaseModel):
    """The standard allows further keys in its messages."""

    model_config = ConfigDict(extra="ignore", strict=True, allow_inf_nan=False, defer_build=True)


B = TypeVar("B", bound=Body)


def json_response(value: Any, status: int = 200) -> web.Response:
    """Takes a value, or the bytes of its JSON."""
    body = value if isinstance(value, bytes) else orjson.dumps(value)
    return web.Response(status=status, body=body, headers={hdrs.CONTENT_TYPE: JSON})


class Intake:
    """Counts a body's bytes, after decompression, and gives up on a client that stalls."""

    def __init__(self, ask: Ask, limit: int | None = None, setting: str = "[limits] message_bytes") -> None:
        limits = ask.service.settings.limits
        self._request = ask.request
        self._limit = limit or limits.message_bytes
        self._setting = setting
        self._patience = limits.stall_seconds

    async def begin(self) -> None:
        request = self._request
        encoding = request.headers.get(hdrs.CONTENT_ENCODING, "identity").lower()
        if encoding not in ("identity", "gzip", "deflate", "br", "zstd"):
            raise UnsupportedMedia(f"Content-Encoding {quote(encoding)} is not known. Use gzip, or none.")
        if encoding == "identity" and (request.content_length or 0) > self._limit:
            raise self._too_large()
        # Only now, so that a client that is refused never sends its body.
        if request.headers.get(hdrs.EXPECT, "").lower() == "100-continue":
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            request.writer.output_size = 0

    async def step(self, read: Callable[[], Awaitable[Any]]) -> Any:
        try:
            async with asyncio.timeout(self._patience):
                result = await read()
        except TimeoutError:
            raise Stalled(f"No more of the body came for {self._patience:g} s ([limits] stall_seconds).") from None
        except (web.RequestPayloadError, HttpProcessingError):
            raise Malformed("The body cannot be read: it is cut short, or does not match its encoding.") from None
        if self._request.content.total_bytes > self._limit:
            raise self._too_large()
        return result

    async def drain(self, read: Callable[[], Awaitable[bytes]]) -> bytes:
        chunks = []
        while chunk := await self.step(read):
            chunks.append(chunk)
        return b"".join(chunks)

    def _too_large(self) -> TooLarge:
        return TooLarge(f"The body is over {self._limit} bytes, which is all that {self._setting} allows.")


async def read_body(ask: Ask, limit: int | None = None, setting: str = "[limits] message_bytes") -> bytes:
    request = ask.request
    content = request.content
    arrived = content.is_eof() and hdrs.CONTENT_ENCODING not in request.headers and not content.exception()
    if arrived and content.total_bytes <= (limit or ask.service.settings.limits.message_bytes):
        return content.read_nowait()
    intake = Intake(ask, limit, setting)
    await intake.begin()
    return await intake.drain(content.readany)


def parse_model(data: bytes, model: type[B]) -> B:
    fields = read_json(data) if data.strip() else {}
    if not isinstance(fields, dict):
        raise Malformed("The body must be a JSON object.")
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        faults = (f"{'.'.join(map(str, each['loc']))}: {each['msg']}." for each in error.errors()[:5])
        raise Malformed(f"The body does not fit this route. {' '.join(faults)}") from None


async def read_model(ask: Ask, model: type[B]) -> B:
    """Whatever the content type says, since `curl -d` says that it is a form."""
    return parse_model(await read_body(ask, _SMALL_BYTES, "a control request"), model)


def query_number(ask: Ask, name: str, most: float = math.inf) -> float | None:
    """A number from 0, lowered to `most`."""
    text = ask.request.query.get(name) if "?" in ask.request.raw_path else None
    if text is None:
        return None
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 <= number < math.inf:
        raise Malformed(f"`{name}` must be a number, 0 or more, not {quote(text)}.")
    return min(number, most)


def idempotency_key(ask: Ask) -> str | None:
    key = ask.request.headers.get("Idempotency-Key")
    if key is not None and not 0 < len(key) <= _LONGEST_KEY:
        raise Malformed(f"An Idempotency-Key has 1 to {_LONGEST_KEY} characters.")
    return key
