"""Lets the servers of one service recognise each other, by a key that only they have."""

import hmac
import ssl
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path

from aifu_server.model.errors import Forbidden
from aifu_server.security.files import temporary_file


class Peers:
    """Vouches for the client of a forwarded request, and checks what another server vouches for."""

    def __init__(self, token_key: bytes, folder: Path) -> None:
        self._key = hmac.digest(token_key, b"peers", "sha256")
        self._folder = folder

    def vouch(self, scheme: str, address: str) -> str:
        """Returns a header's value that names how, and from which address, a request came."""
        return f"{scheme} {address} {self._signature(f'{scheme} {address}')}"

    def check(self, vouched: str) -> tuple[str, str]:
        """Returns the scheme and the address. Raises `Forbidden` unless a server of this service has signed them."""
        claim, _, signature = vouched.rpartition(" ")
        if not (vouched.isascii() and hmac.compare_digest(signature, self._signature(claim))):
            raise Forbidden("Only a server of this service may send the header AIFU-Forwarded. Leave it out.")
        scheme, _, address = claim.partition(" ")
        return scheme, address

    def admit_to(self, server: ssl.SSLContext) -> None:
        """Lets the other servers past a listener that demands client certificates."""
        if server.verify_mode == ssl.CERT_REQUIRED:
            server.load_verify_locations(cadata=self._certificate_and_key[0].decode())

    def client_context(self, certificate: str) -> ssl.SSLContext:
        """Returns a context that trusts this one certificate, whatever its names, and shows the servers' own."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        context.load_verify_locations(cadata=certificate)
        with temporary_file(self._folder / "peer", b"".join(self._certificate_and_key)) as file:
            context.load_cert_chain(file)
        return context

    def _signature(self, claim: str) -> str:
        return hmac.digest(self._key, claim.encode(), "sha256").hex()

    @cached_property
    def _certificate_and_key(self) -> tuple[bytes, bytes]:
        """Returns a client certificate and its key, as PEM. Every server derives the same bytes."""
        from cryptography import x509
        from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
        from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

        key = Ed25519PrivateKey.from_private_bytes(hmac.digest(self._key, b"\0certificate", "sha256"))
        name = x509.Name.from_rfc4514_string("CN=aifu server")
        since, until = datetime(2020, 1, 1, tzinfo=UTC), datetime(2120, 1, 1, tzinfo=UTC)
        certificate = x509.CertificateBuilder(name, name, key.public_key(), 1, since, until).sign(key, None)
        private = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        return certificate.public_bytes(Encoding.PEM), private
