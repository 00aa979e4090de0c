"""Sends the checker's requests. Each is sent once, is bounded in time and size, and is kept for the report."""

import asyncio
import re
import ssl
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import aiohttp
import orjson
from yarl import URL

from aifu_server.model.codec import JSON, PORT_DATA

T = TypeVar("T")

_MOST_BYTES = 64 << 20
_MOST_TIMEOUTS = 3
_SHOWN_BYTES = 300


class Failed(Exception):
    """The server breaks a clause."""


class Skipped(Exception):
    """A clause cannot be checked."""


def needs(value: T | None, what: str) -> T:
    """Returns the value, or raises `Skipped` if it is missing or empty."""
    if not value:
        raise Skipped(f"It needs {what}.")
    return value


@dataclass(frozen=True)
class Credentials:
    """Holds a bearer token, or a name and a password, or neither."""

    token: str | None = field(default=None, repr=False)
    account: tuple[str, str] | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Answer:
    """Holds a whole response, and its request as the report shows it."""

    request: str
    status: int
    headers: Mapping[str, str]
    body: bytes

    @property
    def media(self) -> str:
        return self.headers.get("content-type", "").partition(";")[0].strip().lower()

    @property
    def fields(self) -> dict[str, Any]:
        """Returns the body's JSON object, or an empty one if it has none."""
        with suppress(orjson.JSONDecodeError):
            if isinstance(fields := orjson.loads(self.body), dict):
                return fields
        return {}

    def require(self, condition: object, otherwise: str) -> None:
        if not condition:
            answer = f"{self.status} {self.media!r} {_shown(self.body)}"
            raise Failed(f"{otherwise}\nrequest: {self.request}\nanswer:  {answer}")

    def require_status(self, status: int) -> "Answer":
        self.require(self.status == status, f"The status is {self.status}, not {status}.")
        return self

    def require_fields(self, **wanted: str) -> None:
        for key, value in wanted.items():
            self.require(str(self.fields.get(key)) == value, f"The answer has no {key!r} that is {value!r}.")

    def require_refusal(self) -> None:
        """Accepts any 4xx, since the standard does not say which one a failure gets."""
        self.require(400 <= self.status < 500, f"The status is {self.status}, not one of 400 to 499.")


class Probe:
    """Talks to one server. Credentials go to no other origin."""

    def __init__(self, url: URL, credentials: Credentials, tls: ssl.SSLContext, seconds: float) -> None:
        self.url = url
        self.credentials = credentials
        self.seconds = seconds
        self.digest = False
        """Says that a password goes as Digest rather than as Basic."""
        self._tls = tls
        self._timeouts = 0
        # On a connection that it has used before, aiohttp would repeat a GET, and some of the standard's change state.
        connector = aiohttp.TCPConnector(ssl=tls, force_close=True)
        self._session = aiohttp.ClientSession(
            connector=connector, cookie_jar=aiohttp.DummyCookieJar(), timeout=aiohttp.ClientTimeout()
        )

    async def aclose(self) -> None:
        await self._session.close()

    @property
    def hangs(self) -> bool:
        """Returns True once so many requests have had no answer that further checks would only waste time."""
        return self._timeouts >= _MOST_TIMEOUTS

    async def connect(self) -> str | None:
        """Opens a connection, and returns its version of TLS, or None if it has none."""
        tls = self._tls if self.url.scheme == "https" else None
        try:
            async with asyncio.timeout(self.seconds):
                _, writer = await asyncio.open_connection(self.url.raw_host, self.url.port, ssl=tls)
        except ssl.SSLCertVerificationError as error:
            raise Failed(f"Its certificate is not trusted: {error.verify_message}. Give its CA with --ca.") from None
        except OSError as error:
            raise Failed(f"Cannot connect to {self.url}: {str(error) or f'no answer in {self.seconds:g} s'}.") from None
        secured = writer.get_extra_info("ssl_object")
        version: str | None = secured and secured.version()
        writer.transport.abort()
        return version

    async def send(
        self,
        method: str,
        target: str | URL,
        body: dict[str, Any] | bytes | None = None,
        *,
        media: str = JSON,
        credentials: Credentials | None = None,
        wait: float | None = None,
    ) -> Answer:
        """Returns the whole answer, or raises `Failed`. `wait` is a time limit that the server may rightly exceed."""
        url = URL(str(self.url).rstrip("/") + target, encoded=True) if isinstance(target, str) else target
        data = orjson.dumps(body) if isinstance(body, dict) else body
        request = f"{method} {url}" + ("" if data is None else f" {_shown(data)}")
        headers = ({} if data is None else {"Content-Type": media}) | ({} if media == PORT_DATA else {"ACCEPTS": JSON})
        signed = (credentials or self.credentials) if url.origin() == self.url.origin() else Credentials()
        digest = [aiohttp.DigestAuthMiddleware(*signed.account)] if signed.account and self.digest else []
        if signed.token:
            headers["Authorization"] = f"Bearer {signed.token}"
        elif signed.account and not digest:
            headers["Authorization"] = aiohttp.encode_basic_auth(*signed.account)
        seconds = wait or self.seconds
        try:
            async with (
                asyncio.timeout(seconds),
                self._session.request(
                    method,
                    url,
                    data=data,
                    headers=headers,
                    skip_auto_headers=("Accept", "Accept-Encoding", "Content-Type"),
                    middlewares=digest,
                    allow_redirects=False,
                ) as response,
            ):
                content = bytearray()
                async for chunk in response.content.iter_any():
                    content += chunk
                    if len(content) > _MOST_BYTES:
                        raise Failed(f"The answer is over {_MOST_BYTES >> 20} MiB.\nrequest: {request}")
        except TimeoutError:
            self._timeouts += wait is None
            raise Failed(f"No whole answer came within {seconds:g} s.\nrequest: {request}") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            cause = re.sub(r"\s+", " ", str(error))[:_SHOWN_BYTES]
            raise Failed(f"No HTTP answer came: {cause!r}\nrequest: {request}") from None
        joined = {name.lower(): ", ".join(response.headers.getall(name)) for name in response.headers}
        return Answer(request, response.status, joined, bytes(content))


def _shown(data: bytes) -> str:
    return repr(data[:_SHOWN_BYTES].decode("utf-8", "replace")) + ("…" if len(data) > _SHOWN_BYTES else "")
