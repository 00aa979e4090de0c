"""Makes the server's outbound HTTP requests, and keeps URLs from clients away from private addresses."""

import contextlib
import re
import socket
import string
import time
from collections.abc import AsyncIterable, AsyncIterator, Mapping
from typing import NamedTuple
from urllib.parse import quote as percent_encode
from urllib.parse import urljoin, urlsplit

import aiohttp
from aiohttp.abc import ResolveResult
from yarl import URL

from aifu_server.model.errors import FetchFailed, Malformed, Misconfigured, Refused, TooLarge
from aifu_server.model.names import quote
from aifu_server.security.addresses import is_loopback, is_public, literal, plain_host, split_authority
from aifu_server.settings import OutboundSettings

_MOST_REDIRECTS = 5
_LONGEST_URL = 8192
_REDIRECTS = (301, 302, 303, 307, 308)
_CONNECTION_HEADERS = frozenset(
    {"host", "connection", "keep-alive", "te", "trailer", "transfer-encoding", "upgrade", "content-length", "expect"}
)


class Fetched(NamedTuple):
    """Holds a response that has been read whole."""

    body: bytes
    media_type: str
    url: str  # after redirects


class _Target(NamedTuple):
    url: URL  # exactly what is sent
    credentials: dict[str, str]  # the URL's userinfo, as a header
    exempt: bool  # from the rule that addresses be public

    @property
    def shown(self) -> str:
        """Returns the URL for error messages, without its query, which often holds a signature or a token."""
        return quote(str(self.url.with_query(None)))


class _PublicResolver(aiohttp.ThreadedResolver):
    """Refuses names with a private address. aiohttp connects to these very results, which defeats DNS rebinding."""

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_INET
    ) -> list[ResolveResult]:
        results = await super().resolve(host, port, family)
        if not all((address := literal(each["host"])) and is_public(address) for each in results):
            raise _not_public(host)
        return results


class Outbound:
    """Sends HTTP requests under the `[outbound]` policy, and checks each redirect too."""

    def __init__(self, settings: OutboundSettings) -> None:
        self._http = settings.http
        self._allowed = {_allow_entry(entry) for entry in settings.allow}
        # Two pools, so that a connection made under an exemption is never reused without one.
        self._sessions: dict[bool, aiohttp.ClientSession] = {}

    def check(self, url: str) -> None:
        """Raises `Refused` if the policy forbids the URL, as far as that shows without a DNS look-up."""
        self._target(url, trusted=False)

    def checked(self, given: object) -> str:
        """Returns a client's value if it is a URL that passes `check`. Raises `Malformed` or `Refused`."""
        if not (isinstance(given, str) and given.isprintable()):
            raise Malformed("It must be a URL, as a string.")
        self.check(given)
        return given

    async def fetch(self, url: str, *, limit: int, seconds: float = 30, trusted: bool = False) -> Fetched:
        """Downloads at most `limit` bytes, counted after decompression."""
        shown = self._target(url, trusted).shown
        async with self.request("GET", url, seconds=seconds, trusted=trusted) as response:
            if not 200 <= response.status < 300:
                raise FetchFailed(f"{shown} answered with status {response.status}.", status=response.status)
            body = await read_at_most(response.content.iter_any(), limit, shown)
            return Fetched(body, response.content_type, str(response.url))

    @contextlib.asynccontextmanager
    async def request(
        self,
        method: str,
        url: str,
        *,
        headers: Mapping[str, str] | None = None,
        data: bytes | None = None,
        seconds: float = 30,
        idle: bool = False,
        redirects: bool = True,
        trusted: bool = False,
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """Yields the response, whatever its status. Raises `Refused` or `FetchFailed`.

        `seconds` covers redirects and reading the body too; with `idle`, it limits each wait for data instead.
        `trusted` is for URLs that the operator configured. A redirect to another origin ends that trust.
        """
        deadline, target = time.monotonic() + seconds, self._target(url, trusted)
        method, sent = method.upper(), {**target.credentials, **_sendable(headers or {})}
        try:
            for _ in range(_MOST_REDIRECTS + 1):
                # aiohttp would take a total of 0 for no limit.
                total = None if idle else max(deadline - time.monotonic(), 0.001)
                timeout = aiohttp.ClientTimeout(total=total, connect=seconds, sock_read=seconds)
                async with self._session(target.exempt).request(
                    method, target.url, headers=sent, data=data, timeout=timeout, allow_redirects=False
                ) as response:
                    if not (redirects and response.status in _REDIRECTS and "Location" in response.headers):
                        yield response
                        return
                previous, location = target, response.headers["Location"]
                trusted = trusted and _read_url(location, str(previous.url))[0].origin() == previous.url.origin()
                target = self._target(location, trusted, base=str(previous.url))
                if method != "HEAD" and (response.status == 303 or (response.status < 303 and method == "POST")):
                    method, data = "GET", None
                    sent.pop("Content-Type", None)
                if target.url.origin() != previous.url.origin():
                    # Any header may be a credential.
                    sent = {name: value for name, value in sent.items() if name == "Content-Type"}
        except TimeoutError:
            raise FetchFailed(f"{target.shown} did not answer in full within {seconds:g} s.") from None
        except (aiohttp.ClientError, UnicodeError) as error:
            raise FetchFailed(f"Cannot fetch {target.shown}: {_cause(error)}.") from None
        raise FetchFailed(f"{target.shown} is more than {_MOST_REDIRECTS} redirects away. Give the final URL.")

    async def close(self) -> None:
        while self._sessions:
            await self._sessions.popitem()[1].close()

    def _target(self, text: str, trusted: bool, base: str = "") -> _Target:
        url, credentials = _read_url(text, base)
        host = plain_host(url.raw_host or "")
        if trusted or (host, None) in self._allowed or (host, url.port) in self._allowed:
            return _Target(url, credentials, exempt=True)
        # aiohttp asks no resolver about a host that looks like an address, even in a form such as 127.1.
        if ":" in host or re.fullmatch(r"[0-9]*|0x[0-9a-f]*", host.rpartition(".")[2]):
            if not ((address := literal(host)) and is_public(address)):
                raise _not_public(host)
        elif is_loopback(host.rpartition(".")[2]):
            raise _not_public(host)
        if url.scheme == "http" and not self._http:
            raise Refused("The URL must start with https://, unless the operator sets `[outbound] http` or `allow`.")
        return _Target(url, credentials, exempt=False)

    def _session(self, exempt: bool) -> aiohttp.ClientSession:
        if exempt not in self._sessions:
            resolver = aiohttp.ThreadedResolver() if exempt else _PublicResolver()
            connector = aiohttp.TCPConnector(resolver=resolver, limit=0)  # or long downloads would hold up all else
            self._sessions[exempt] = aiohttp.ClientSession(
                connector=connector, cookie_jar=aiohttp.DummyCookieJar(), headers={"User-Agent": "aifu"}
            )
        return self._sessions[exempt]


async def read_at_most(chunks: AsyncIterable[bytes], limit: int, what: str = "The answer") -> bytes:
    """Joins the chunks. Raises `TooLarge` as soon as they exceed `limit` bytes."""
    body = bytearray()
    async for chunk in chunks:
        body += chunk
        if len(body) > limit:
            raise TooLarge(f"{what} is larger than the limit of {limit} bytes.")
    return bytes(body)


def _read_url(text: str, base: str) -> tuple[URL, dict[str, str]]:
    """Returns the URL and its userinfo as a header. Keeps existing escapes, since a change breaks a signed URL."""
    with contextlib.suppress(ValueError):
        if len(text) <= _LONGEST_URL and not re.search(r"[\0-\x1f\x7f]", text):
            parts = urlsplit(urljoin(base, text.strip()))
            site = URL(f"{parts.scheme}://{parts.netloc}")
            if site.scheme in ("http", "https") and site.port and split_authority(site.host_subcomponent or ""):
                rest = percent_encode(parts.path + (parts.query and f"?{parts.query}"), safe=string.punctuation)
                login = f"{site.user or ''}:{site.password or ''}".split(":", 1)  # the user may hold an escaped colon
                credentials = {"Authorization": aiohttp.encode_basic_auth(*login)} if any(login) else {}
                return URL(f"{site.origin()}{rest}", encoded=True), credentials
    raise Refused(f"{'The redirect' if base else 'This'} is not a valid http:// or https:// URL.")


def _sendable(headers: Mapping[str, str]) -> dict[str, str]:
    for name, value in headers.items():
        if not re.fullmatch(r"[\w!#$%&'*+.^`|~-]+", name, re.A) or re.search(
            "[\0-\x08\n-\x1f\x7f\ud800-\udfff]", value
        ):
            raise Refused(f"The header {quote(name)} has characters that HTTP does not allow.")
    # These two are looked up later, so they get one spelling; the others keep theirs.
    spelling = {"content-type": "Content-Type", "authorization": "Authorization"}
    return {
        spelling.get(name.lower(), name): value
        for name, value in headers.items()
        if name.lower() not in _CONNECTION_HEADERS and not name.lower().startswith("proxy-")
    }


def _allow_entry(entry: str) -> tuple[str, int | None]:
    with contextlib.suppress(UnicodeError):
        if place := (plain_host(entry), None) if literal(entry) else split_authority(entry.encode("idna").decode()):
            return place
    raise Misconfigured(f"`[outbound] allow` has {quote(entry)}. Write HOST or HOST:PORT, with no scheme, path or `*`.")


def _not_public(host: str) -> Refused:
    return Refused(f"{quote(host)} is not a public address. The operator can list it in `[outbound] allow`.")


def _cause(error: Exception) -> str:
    """Describes a failed request. aiohttp's own messages are not used, because they may quote the whole URL."""
    if isinstance(error, aiohttp.ClientConnectorDNSError | UnicodeError):
        return "its host was not found"
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return "its certificate is not trusted"
    if isinstance(error, aiohttp.ClientSSLError):
        return "the TLS handshake failed"
    if isinstance(error, aiohttp.ClientConnectorError):
        return "nothing accepts connections there"
    return "the answer was cut off or is not valid HTTP"
