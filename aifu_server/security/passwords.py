"""Derives what is stored of a password: a slow hash for Basic, and encrypted secrets for Digest."""

import hashlib
import hmac
import json
import secrets
import unicodedata

REALM = "aifu"  # part of every stored Digest secret, so it can never change
DIGEST_HASHES = {"SHA-256": hashlib.sha256, "MD5": hashlib.md5}

_COST = (1 << 15, 8, 1)  # scrypt's n, r and p: 32 MiB a check. Each hash records its own, so these can grow.
_NONCE_BYTES = 12


def canonical(text: str) -> str:
    """Normalises text to NFC, since keyboards differ in how they compose accents (RFC 7617, section 2.1)."""
    return unicodedata.normalize("NFC", text)


def hash_password(password: str) -> str:
    salt = secrets.token_bytes(16)
    return "$".join(["scrypt", *map(str, _COST), salt.hex(), _scrypt(password, salt, *_COST).hex()])


def check_password(password: str, stored: str | None) -> bool:
    """Returns True if the password matches. For an unknown account pass None, which takes as long to fail."""
    if stored is None:
        hash_password(password)
        return False
    _, n, r, p, salt, expected = stored.split("$")
    return hmac.compare_digest(_scrypt(password, bytes.fromhex(salt), int(n), int(r), int(p)), bytes.fromhex(expected))


def _scrypt(password: str, salt: bytes, n: int, r: int, p: int) -> bytes:
    return hashlib.scrypt(canonical(password).encode(), salt=salt, n=n, r=r, p=p, maxmem=256 * n * r, dklen=32)


def seal_digest_secrets(key: bytes, name: str, password: str) -> bytes:
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

    text = f"{name}:{REALM}:{canonical(password)}".encode()
    by_algorithm = {algorithm: function(text).hexdigest() for algorithm, function in DIGEST_HASHES.items()}
    nonce = secrets.token_bytes(_NONCE_BYTES)
    return nonce + AESGCM(key).encrypt(nonce, json.dumps(by_algorithm).encode(), name.encode())


def open_digest_secrets(key: bytes, name: str, sealed: bytes) -> dict[str, str]:
    """Returns H(name:realm:password) by algorithm, or nothing if the secrets were encrypted with another key."""
    from cryptography.exceptions import InvalidTag
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

    try:
        return dict(json.loads(AESGCM(key).decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], name.encode())))
    except InvalidTag:
        return {}
