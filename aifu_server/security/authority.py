"""Makes and checks the certificates of a home's own certificate authority."""

import logging
import math
import secrets
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from aifu_server.model.errors import Misconfigured
from aifu_server.security.addresses import literal, plain_host
from aifu_server.security.files import replace

log = logging.getLogger("aifu.tls")

_AUTHORITY_LIFE = timedelta(days=3650)
_SERVER_LIFE = timedelta(days=365)
_BACKDATED = timedelta(hours=1)  # for clients whose clock is behind
_ORGANISATION = x509.NameAttribute(NameOID.ORGANIZATION_NAME, "aifu")

_Key = ec.EllipticCurvePrivateKey


def server_expiry(folder: Path, names: set[str]) -> float:
    """Returns when `server.pem` expires, or -inf if it does not fit its key, its authority or these names."""
    server, authority = _certificate(folder / "server.pem"), _certificate(folder / "ca.pem")
    if server and authority and _key_of(server, folder / "server.key"):
        with suppress(ValueError, TypeError, InvalidSignature, x509.ExtensionNotFound):
            server.verify_directly_issued_by(authority)
            hosts = server.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
            begun = server.not_valid_before_utc <= datetime.now(UTC)
            if begun and {plain_host(str(host.value)) for host in hosts} == names:
                return min(server.not_valid_after_utc, authority.not_valid_after_utc).timestamp()
    return -math.inf


def make_server_certificate(folder: Path, names: Iterable[str], now: float) -> None:
    """Writes `server.pem` and `server.key`, and a new authority too unless the present one will outlive them."""
    for file in (folder / "ca.pem", folder / "server.pem"):
        if (found := _certificate(file)) and _ORGANISATION not in found.issuer:
            raise Misconfigured(f"{file} is not aifu's own. Name it in `[tls] cert` and `key`, or move it away.")
    folder.mkdir(parents=True, exist_ok=True)
    start = datetime.fromtimestamp(now, UTC) - _BACKDATED
    authority, authority_key = _existing_authority(folder, start + _SERVER_LIFE) or _new_authority(folder, start)
    key = ec.generate_private_key(ec.SECP256R1())
    hosts = [x509.IPAddress(ip_address(name)) if literal(name) else x509.DNSName(name) for name in sorted(names)]
    certificate = (
        _builder(_name("aifu server"), key, start, _SERVER_LIFE, is_authority=False)
        .issuer_name(authority.subject)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key()), critical=False)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(x509.SubjectAlternativeName(hosts), critical=False)
        .sign(authority_key, hashes.SHA256())
    )
    _save(folder / "server", certificate, key)


def _existing_authority(folder: Path, needed_until: datetime) -> tuple[x509.Certificate, _Key] | None:
    certificate = _certificate(folder / "ca.pem")
    if certificate and isinstance(key := _key_of(certificate, folder / "ca.key"), _Key):
        return (certificate, key) if certificate.not_valid_after_utc > needed_until else None
    return None


def _key_of(certificate: x509.Certificate, file: Path) -> object:
    """Returns the private key in the file if it belongs to the certificate, or None."""
    try:
        key = serialization.load_pem_private_key(file.read_bytes(), None)
    except (FileNotFoundError, ValueError, TypeError):
        return None
    return key if key.public_key() == certificate.public_key() else None


def _new_authority(folder: Path, start: datetime) -> tuple[x509.Certificate, _Key]:
    if (folder / "ca.pem").exists():
        log.warning(
            "The certificate authority is incomplete or near its end. Give clients the new ca.pem in %s.", folder
        )
    # The random part keeps the authorities of several homes apart in one trust store.
    key, name = ec.generate_private_key(ec.SECP256R1()), _name(f"aifu authority {secrets.token_hex(4)}")
    certificate = (
        _builder(name, key, start, _AUTHORITY_LIFE, is_authority=True).issuer_name(name).sign(key, hashes.SHA256())
    )
    _save(folder / "ca", certificate, key)
    return certificate, key


def _builder(
    name: x509.Name, key: _Key, start: datetime, life: timedelta, *, is_authority: bool
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(start)
        .not_valid_after(start + life)
        .add_extension(x509.BasicConstraints(ca=is_authority, path_length=0 if is_authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _name(common_name: str) -> x509.Name:
    return x509.Name([_ORGANISATION, x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _certificate(file: Path) -> x509.Certificate | None:
    try:
        return x509.load_pem_x509_certificate(file.read_bytes())
    except (FileNotFoundError, ValueError):
        return None


def _save(stem: Path, certificate: x509.Certificate, key: _Key) -> None:
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    replace(stem.with_suffix(".key"), private)
    replace(stem.with_suffix(".pem"), certificate.public_bytes(pem), mode=0o644)
