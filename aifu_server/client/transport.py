"""Sends the SDK's HTTP requests: it authenticates, retries what is safe to retry, and raises the SDK's errors."""

import asyncio
import os
import random
import re
import secrets
import socket
import ssl
import urllib.request
from collections.abc import AsyncGenerator, AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple
from urllib.parse import quote

import aiohttp
import orjson
from yarl import URL

from aifu_server.client.bodies import Body
from aifu_server.client.errors import Denied, Error, Invalid, Timeout, Unavailable, Untrusted, from_problem
from aifu_server.client.ports import Ports

TrustedCa = str | os.PathLike[str] | ssl.SSLContext | None

EVENT_STREAM = "text/event-stream"
POLL_SECONDS = 25
"""Is the length of a long poll, well under the minute after which proxies give up."""
_CONNECT_SECONDS = 10
_FIRST_CONTACT_SECONDS = 5
"""Limits the retries before a server's first answer: its address is more likely mistyped than restarting."""
_LATE_SECONDS = 15
"""Says how overdue a long poll may be before its connection counts as lost."""
_CLEANUP_SECONDS = 3
_NOT_SENT = (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError, aiohttp.ClientHttpProxyError)
_SCHEMES = re.compile(r"(?:^|,) *(basic|digest) ")


class Reply(NamedTuple):
    """Holds a whole response, and the seconds that it took."""

    status: int
    headers: Mapping[str, str]
    data: bytes
    seconds: float
    events: aiohttp.ClientResponse | None = None
    """Is the open response, if it is a stream of events. `data` is empty then, and the caller must close it."""

    def outputs(self, ports: Ports) -> dict[str, Any]:
        """Returns the outputs of an exchange as Python values."""
        content_type = self.headers.get("Content-Type", "")
        if content_type.startswith("multipart/"):
            return ports.results_in(self.data, content_type)
        return ports.results(self.json()["outputs"])

    def json(self) -> dict[str, Any]:
        with suppress(orjson.JSONDecodeError):
            if isinstance(fields := orjson.loads(self.data), dict):
                return fields
        raise Error(f"The answer ({self.status}) is no JSON object. Is this the address of an MPAI server?")

    def checked(self) -> "Reply":
        if self.status >= 300:
            raise self.error()
        return self

    def error(self) -> Error:
        moved = f" It points to {self.headers['Location']!r}." if "Location" in self.headers else ""
        problem = {"detail": f"The server answered {self.status}.{moved}"}
        with suppress(Error):
            problem |= self.json()
        return from_problem({"request_id": self.headers.get("X-Request-Id"), **problem, "status": self.status})


class _Dropped(aiohttp.ClientConnectionError):
    """A connection was lost. Unlike aiohttp's own errors, this one does not make aiohttp repeat a GET."""


async def _disable_aiohttp_retries(
    request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    try:
        return await send(request)
    except (aiohttp.ClientOSError, aiohttp.ServerDisconnectedError) as error:
        if isinstance(error, aiohttp.ClientConnectorError):
            raise
        raise _Dropped(str(error)) from error


def segment(word: str) -> str:
    """Percent-encodes untrusted text as one segment of a path."""
    return quote(word, safe="", errors="replace").replace(".", "%2E" if not word.strip(".") else ".")


def tls_context(ca: TrustedCa) -> ssl.SSLContext:
    """Returns a TLS 1.3 context that trusts only the certificates in `ca`, or the system's if it is None."""
    if isinstance(ca, ssl.SSLContext):
        return ca
    try:
        context = ssl.create_default_context(cafile=None if ca is None else Path(ca).expanduser())
    except OSError as error:
        why = "It holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise Invalid(f"Cannot read the CA file {ca}. {why}. A server's own is certs/ca.pem in its home.") from None
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # an intermediate authority is enough
    return context


@asynccontextmanager
async def within(seconds: float | None, what: str) -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(seconds):
            yield
    except TimeoutError as error:
        if isinstance(error, Timeout):
            raise
        raise Timeout(f"{what} within {seconds:g} s. A larger `timeout` waits longer.") from None


@asynccontextmanager
async def best_effort() -> AsyncIterator[None]:
    """Runs a clean-up for a few seconds at most, and ignores its errors. What it leaves on the server expires."""
    with suppress(Error, TimeoutError):
        async with asyncio.timeout(_CLEANUP_SECONDS):
            yield


def server_address(url: str) -> URL:
    try:
        parsed = URL(url)
    except (ValueError, TypeError):
        parsed = URL()
    if parsed.user or parsed.password:
        raise Invalid("A URL shows up in logs, so it must not hold credentials. Give them on their own.")
    if parsed.scheme not in ("http", "https") or not parsed.host:
        raise Invalid("The URL must look like https://localhost:8443.")
    return parsed.with_query(None).with_fragment(None)


def _proxy_for(server: URL, proxy: str | bool | None) -> URL | None:
    """Returns the proxy's URL. True takes it from `HTTPS_PROXY` or `HTTP_PROXY`, unless `NO_PROXY` has the server."""
    if proxy is True:
        exempt = urllib.request.proxy_bypass(f"{server.host}:{server.port}")
        proxy = None if exempt else urllib.request.getproxies().get(server.scheme)
        proxy = proxy and (proxy if "://" in proxy else f"http://{proxy}")
    if not proxy:
        return None
    with suppress(ValueError, TypeError):
        if (url := URL(str(proxy))).scheme in ("http", "https") and url.host:
            return url
    raise Invalid("The proxy must look like http://proxy.example.org:3128. SOCKS is not supported.")


class _Resolver(aiohttp.ThreadedResolver):
    """Looks a name up in place once Python has stopped its thread pools, which it does when the main thread ends."""

    async def resolve(self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_INET) -> list[Any]:
        try:
            return await super().resolve(host, port, family)
        except RuntimeError:
            return [
                {"hostname": host, "host": address[0], "port": port, "family": kind, "proto": protocol, "flags": 0}
                for kind, _, protocol, _, address in socket.getaddrinfo(host, port, family, socket.SOCK_STREAM)
            ]


async def _session_of_loop(tls: ssl.SSLContext) -> AsyncGenerator[aiohttp.ClientSession, None]:
    """Yields one session. `asyncio.run` ends a generator while its loop can still close the sockets."""
    # With a limit on connections, long polls could block the very request that they wait for.
    connector = aiohttp.TCPConnector(ssl=tls, limit=0, resolver=_Resolver())
    async with aiohttp.ClientSession(connector=connector, cookie_jar=aiohttp.DummyCookieJar()) as session:
        yield session


class Transport:
    """Holds the connections to one server, with its credentials and the limits for waiting and retrying."""

    def __init__(
        self,
        url: str,
        auth: tuple[str, str] | None,
        token: str | None,
        ca: TrustedCa,
        timeout: float | None,
        retry: float,
        proxy: str | bool | None = None,
    ) -> None:
        address = server_address(url)
        self._origin, self.url = address.origin(), str(address).rstrip("/")
        self.timeout = timeout
        self._retry = retry
        self._tls = tls_context(ca)
        self._proxy = _proxy_for(self._origin, proxy)
        self._authorization: dict[str, str] = {}
        self._digest: aiohttp.DigestAuthMiddleware | None = None
        self._digest_only = False
        self._reached = False
        self._sessions: dict[asyncio.AbstractEventLoop, tuple[aiohttp.ClientSession, AsyncGenerator[Any, None]]] = {}
        """Holds one session for each loop, so that a forked process leaves its parent's connections alone."""
        if auth is not None:
            if token is not None or not isinstance(auth, tuple | list) or len(auth) != 2 or ":" in auth[0]:
                raise Invalid("Give either `token`, or `auth=(name, password)` with no colon in the name.")
            self._authorization = {"Authorization": aiohttp.encode_basic_auth(*auth)}
            self._digest = aiohttp.DigestAuthMiddleware(*auth)
        elif token is not None:
            token = token.strip().removeprefix("\ufeff")
            if not (token.isascii() and token.isprintable()):
                raise Invalid("A token is one line of ASCII, as `aifu token` prints it.")
            self._authorization = {"Authorization": f"Bearer {token}"}

    async def close(self) -> None:
        if held := self._sessions.pop(asyncio.get_running_loop(), None):
            await held[1].aclose()

    async def call(
        self,
        method: str,
        path: str,
        body: Body | None = None,
        headers: Mapping[str, str] | None = None,
        *,
        keyed: bool = False,
        repeatable: bool = True,
    ) -> Reply:
        """Sends a request, and raises unless it succeeds in time. `keyed` adds an idempotency key."""
        headers = {**(headers or {}), **({"Idempotency-Key": secrets.token_hex(16)} if keyed else {})}
        async with within(self.timeout, f"{self.url} did not answer"):
            return (await self.request(method, path, body, headers, repeatable=repeatable)).checked()

    async def request(
        self,
        method: str,
        path: str,
        body: Body | None = None,
        headers: Mapping[str, str] | None = None,
        *,
        repeatable: bool = True,
        wait: float | None = None,
    ) -> Reply:
        """Returns the response, whatever its status, after retrying while the server is down or busy.

        A request that is not `repeatable` is retried only if it surely had no effect. `path` may be a whole URL.
        `wait` is how long the server was asked to hold the response back.
        """
        url = URL(self.url + path, encoded=True) if path.startswith("/") else URL(path)
        failing_since, pause, maybe_done = None, 0.05, False
        while True:
            try:
                reply = await self._send(method, url, body, headers or {}, wait)
            except (aiohttp.ClientError, OSError) as cause:
                if isinstance(cause.__cause__, Invalid):  # aiohttp has wrapped the error of a file in the body
                    raise cause.__cause__ from None
                error, delay = self._explain(cause), pause
                unsure = not isinstance(cause, _NOT_SENT)
            else:
                if maybe_done and method == "DELETE" and reply.status == 404:
                    return reply._replace(status=200)
                from_proxy = reply.status in (502, 504) and "kind" not in reply.error().problem
                if not from_proxy and reply.status not in (429, 503):
                    return reply
                asked = reply.headers.get("Retry-After", "")
                error, delay = reply.error(), float(asked) if asked.isdecimal() else pause
                unsure = from_proxy or error.problem.get("outcome") == "unknown"
            if isinstance(error, Untrusted | Denied):
                raise error
            if unsure and not repeatable:
                raise Unavailable(f"{error} The request may have taken effect, so it was not repeated.", error.problem)
            maybe_done |= unsure
            failing_since = failing_since or monotonic()
            retry_seconds = self._retry if self._reached else min(self._retry, _FIRST_CONTACT_SECONDS)
            if monotonic() + delay > failing_since + retry_seconds:
                raise error
            await asyncio.sleep(max(delay, pause) * random.uniform(1, 1.2))  # jitter, so that clients spread out
            pause = min(2 * pause, 1)

    def _explain(self, cause: Exception) -> Error:
        if self._proxy and isinstance(cause, aiohttp.ClientHttpProxyError):
            kind = Denied if cause.status in (401, 403, 407) else Unavailable
            return kind(f"The proxy {self._proxy.origin()} answered {cause.status} when asked for {self.url}.")
        if isinstance(cause, aiohttp.ClientConnectorCertificateError):
            why = getattr(cause.certificate_error, "verify_message", cause.certificate_error)
            return Untrusted(
                f"The certificate of {self.url} is not trusted: {str(why).rstrip('.')}. "
                "Give the server's certs/ca.pem as the CA, and use a host name that its certificate lists."
            )
        if isinstance(cause, aiohttp.ClientSSLError):
            why = getattr(cause.os_error, "reason", None) or cause.os_error
            return Untrusted(f"TLS 1.3 with {self.url} failed: {why}. If it serves plain HTTP, use http://.")
        if isinstance(cause, aiohttp.ClientConnectorError | aiohttp.ConnectionTimeoutError):
            why = os.strerror(cause.errno) if cause.errno and cause.errno > 0 else cause.strerror or "No answer"
            if self._proxy:
                return Unavailable(f"Cannot connect to {self.url} through the proxy {self._proxy.origin()}: {why}.")
            return Unavailable(
                f"Cannot connect to {self.url}: {why}. Is the server running there? "
                "If the way to it is a proxy, give `proxy` (--proxy)."
            )
        hint = "It may want a client certificate." if self._origin.scheme == "https" else "It may want https://."
        return Unavailable(f"The connection to {self.url} was lost.{'' if self._reached else f' {hint}'}")

    async def _send(
        self, method: str, url: URL, body: Body | None, headers: Mapping[str, str], wait: float | None
    ) -> Reply:
        """Sends one request. A password goes as Basic, which needs no challenge, unless only Digest is offered."""
        ours, digest = url.origin() == self._origin, self._digest_only
        began = monotonic()
        session = await self._session()
        response = await session.request(
            method,
            url,
            data=body and body.payload(),
            headers={
                **headers,
                **(body.headers if body else {}),
                **(self._authorization if ours and not digest else {}),
            },
            middlewares=(*([self._digest] if self._digest and ours and digest else []), _disable_aiohttp_retries),
            timeout=aiohttp.ClientTimeout(
                sock_connect=_CONNECT_SECONDS, sock_read=None if wait is None else wait + _LATE_SECONDS
            ),
            allow_redirects=False,
            proxy=self._proxy,
        )
        if response.status == 200 and response.content_type == EVENT_STREAM == headers.get("Accept"):
            reply = Reply(response.status, response.headers, b"", monotonic() - began, response)
        else:
            async with response:
                reply = Reply(response.status, response.headers, await response.read(), monotonic() - began)
        self._reached = True
        if reply.status == 401 and self._digest and ours:
            offered = _SCHEMES.findall(",".join(response.headers.getall("WWW-Authenticate", ())).lower())
            used, other = ("digest", "basic") if digest else ("basic", "digest")
            if used not in offered and other in offered:
                self._digest_only = not digest
                return await self._send(method, url, body, headers, wait)
        return reply

    async def _session(self) -> aiohttp.ClientSession:
        loop = asyncio.get_running_loop()
        if loop not in self._sessions:
            for old in list(self._sessions):
                if old.is_closed():
                    self._sessions.pop(old, None)
            holder = _session_of_loop(self._tls)
            self._sessions[loop] = await anext(holder), holder
        return self._sessions[loop][0]
