"""Chooses the server's TLS certificate, renews it, and reloads it when its files change."""

import asyncio
import contextlib
import logging
import math
import re
import socket
import ssl
import time
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from aifu_server.home import Home
from aifu_server.model.errors import Malformed, Misconfigured
from aifu_server.model.names import quote
from aifu_server.model.text import decode_file
from aifu_server.security.addresses import literal, plain_host
from aifu_server.security.files import temporary_file
from aifu_server.settings import TlsSettings

if TYPE_CHECKING:
    from aifu_server.security.expiry import Expiry

log = logging.getLogger("aifu.tls")

_DAY = 86_400
_RENEW_SECONDS = 30 * _DAY
_RETRY_SECONDS = 3600
_VERSIONS = {"1.2": ssl.TLSVersion.TLSv1_2, "1.3": ssl.TLSVersion.TLSv1_3}
_DNS_NAME = re.compile(r"(\*\.)?[a-z0-9_-]+(\.[a-z0-9_-]+)*")


class ServerTls:
    """Owns the server's `SSLContext`. Create it on the serving event loop, because it applies reloads there."""

    def __init__(self, home: Home, settings: TlsSettings, host: str, clock: Callable[[], float] = time.time) -> None:
        self._home, self._clock = home, clock
        self.ca_file: Path | None = None  # what clients must trust; None with the operator's own certificate
        if settings.cert and settings.key:
            self._files = self._path(settings.cert), self._path(settings.key)
        else:
            self._files = home.certs / "server.pem", home.certs / "server.key"
            self.ca_file = home.certs / "ca.pem"
        self._names = _names(settings, host)
        self._min_version = _VERSIONS[settings.min_version]
        self._renew_at = -math.inf
        self._client_ca = b""
        self._warned: dict[tuple[Expiry, bool], float] = {}
        self._logged_error: str | None = None
        self._loop: asyncio.AbstractEventLoop | None = None
        with contextlib.suppress(RuntimeError):
            self._loop = asyncio.get_running_loop()
        self._renew()
        self._pair = self._read_pair()
        self.context = self._new_context()
        if settings.client_ca:
            self._demand_client_certificates(self._path(settings.client_ca))

    def certificate(self) -> str:
        """Returns the certificate that is served, as PEM, without its chain."""
        found = re.search(r"(?s)-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", self._pair.decode())
        return found[0] if found else ""

    def expiries(self) -> dict[str, "Expiry"]:
        """Returns the first certificate to expire, for `cert` and for `client_ca`."""
        found = {"cert": _expiry(self._pair), "client_ca": _expiry(self._client_ca)}
        return {setting: expiry for setting, expiry in found.items() if expiry}

    def refresh(self) -> None:
        """Renews the home's own certificate, reloads changed files, and warns of expiry. It blocks."""
        self._reload()
        now = self._clock()
        for setting, expiry in self.expiries().items():
            expired = expiry.ends <= now
            if now >= expiry.warn_from and now >= self._warned.get((expiry, expired), -math.inf) + _DAY:
                self._warned[expiry, expired] = now
                level = logging.ERROR if expired else logging.WARNING
                log.log(level, "In `[tls] %s`, the certificate %s. Replace it.", setting, expiry.describe(now))

    def _reload(self) -> None:
        try:
            self._renew()
            pair = self._read_pair()
            if pair != self._pair:
                new, old, now = _expiry(pair), _expiry(self._pair), self._clock()
                if new and old and new.ends <= now < old.ends:
                    raise Misconfigured(f"In {self._files[0]}, the certificate {new.describe(now)}.")
                # A failed load would leave the live context with half a pair, so try it on another first.
                certificate = _served_certificate(self._load(self._empty_context(), pair))
                self._pair = pair
                if self._loop:  # OpenSSL's context must not change while another thread begins a handshake
                    self._loop.call_soon_threadsafe(self._install, pair, certificate)
                else:
                    self._install(pair, certificate)
            self._logged_error = None
        except (Misconfigured, OSError) as error:
            if str(error) != self._logged_error:
                log.warning("The old TLS certificate stays in use. %s", error)
            self._logged_error = str(error)

    def _install(self, pair: bytes, certificate: bytes | None) -> None:
        # The context is changed in place, because the listener keeps the one that it began with.
        if _served_certificate(self._load(self.context, pair)) == certificate:
            log.info("Loaded the new TLS certificate.")
        else:
            log.warning(
                "The new TLS certificate has another type of key. Restart the server to stop using the old one."
            )

    def _renew(self) -> None:
        if self.ca_file is None or self._clock() < self._renew_at:
            return
        from aifu_server.security.authority import make_server_certificate, server_expiry  # x509 is slow to load

        ends, now = server_expiry(self._home.certs, self._names), self._clock()
        self._renew_at = ends - _RENEW_SECONDS
        if now < self._renew_at:
            return
        try:
            make_server_certificate(self._home.certs, self._names, now)
        except OSError as error:
            self._renew_at = now + _RETRY_SECONDS
            fault = f"No new certificate can be written to {self._home.certs}: {error.strerror}."
            if ends <= now:
                raise Misconfigured(f"{fault} Make that folder writable, or set `[tls] cert` and `key`.") from None
            log.warning("%s The present one is valid for %d more days.", fault, (ends - now) // _DAY)

    def _read_pair(self) -> bytes:
        return "\n".join(map(_read_pem, self._files)).encode()

    def _new_context(self) -> ssl.SSLContext:
        """Loads the files directly if it can. That needs no temporary copy, so a server can start on a full disk."""
        with contextlib.suppress(OSError):
            context = self._empty_context()
            context.load_cert_chain(*self._files, password="")
            return context
        return self._load(self._empty_context(), self._read_pair())

    def _load(self, context: ssl.SSLContext, pair: bytes) -> ssl.SSLContext:
        """Loads the pair from a temporary copy, since `ssl` reads only files and the originals may be changing."""
        with temporary_file(self._home.data() / "tls", pair) as copy:
            try:
                context.load_cert_chain(copy, password="")  # with no password given, OpenSSL would prompt for one
            except ssl.SSLError as error:
                mismatch = error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED")
                cause = "don't belong together" if mismatch else "must be whole PEM files, the key with no passphrase"
                raise Misconfigured(f"The certificate {self._files[0]} and the key {self._files[1]} {cause}.") from None
        return context

    def _demand_client_certificates(self, file: Path) -> None:
        self._client_ca = _read_pem(file).encode()
        try:
            self.context.load_verify_locations(cadata=self._client_ca.decode())
        except (ssl.SSLError, ValueError):
            raise Misconfigured(f"`[tls] client_ca`: {file} has no PEM certificate.") from None
        self.context.verify_mode = ssl.CERT_REQUIRED
        self.context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # an intermediate authority is enough

    def _empty_context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.minimum_version = self._min_version
        context.set_ciphers("ECDHE+AESGCM:ECDHE+CHACHA20")  # for TLS 1.2 alone
        context.set_alpn_protocols(["http/1.1"])
        return context

    def _path(self, setting: str) -> Path:
        return self._home.root / Path(setting).expanduser()


@lru_cache(8)
def _expiry(pem: bytes) -> "Expiry | None":
    from aifu_server.security.expiry import first_expiry

    return first_expiry(pem)


def _read_pem(file: Path) -> str:
    try:
        # Anything but ASCII can only be a comment.
        return decode_file(file.read_bytes()).encode("ascii", "replace").decode()
    except OSError as error:
        raise Misconfigured(f"Cannot read {file}: {error.strerror}. Check `[tls]`.") from None
    except Malformed:
        raise Misconfigured(f"{file} is not PEM text. Convert it with `openssl x509` or `openssl pkey`.") from None


def _names(settings: TlsSettings, host: str) -> set[str]:
    names = {"localhost", "127.0.0.1", "::1"}
    for entry in settings.names:
        if (name := _certificate_name(entry)) is None:
            raise Misconfigured(f"`[tls] names` has {quote(entry)}. Write a host name or an address, with no port.")
        names.add(name)
    everywhere = host in ("", "0.0.0.0", "::")
    bound = _certificate_name(socket.gethostname() if everywhere else host)
    return names | {bound} if bound else names


def _certificate_name(host: str) -> str | None:
    name = plain_host(host.strip("[]").partition("%")[0])
    if literal(name):
        return name
    with contextlib.suppress(UnicodeError):
        if _DNS_NAME.fullmatch(encoded := name.encode("idna").decode()):
            return encoded
    return None


def _served_certificate(server: ssl.SSLContext) -> bytes | None:
    """Returns the certificate that a client would get, by a handshake in memory."""
    client = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    client.check_hostname, client.verify_mode = False, ssl.CERT_NONE
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    near, far = client.wrap_bio(down, up), server.wrap_bio(up, down, server_side=True)
    for end in (near, far):
        with contextlib.suppress(ssl.SSLWantReadError):
            end.do_handshake()
    near.do_handshake()
    return near.getpeercert(binary_form=True)
