"""Ethereum's signatures, and encryption to the gateway's own key. Inside the gateway, addresses are lower case."""

import hashlib
import hmac
import os

from coincurve import PrivateKey, PublicKey
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from eth_hash.auto import keccak
from eth_utils import to_checksum_address


def from_hex(text: str) -> bytes:
    """Raises `ValueError`."""
    return bytes.fromhex(text.removeprefix("0x"))


def to_hex(data: bytes) -> str:
    return f"0x{data.hex()}"


def checksummed(address: str) -> str:
    """EIP-55, the form of every address in an answer."""
    return str(to_checksum_address(address))


def did_of(nft: str, chain_id: int) -> str:
    return "did:op:" + hashlib.sha256(f"{checksummed(nft)}{chain_id}".encode()).hexdigest()


def digest_of(message: bytes) -> bytes:
    """What a wallet signs for this message."""
    return bytes(keccak(b"\x19Ethereum Signed Message:\n32" + keccak(message)))


def recover(digest: bytes, signature: bytes) -> str | None:
    """The signer's address. The last byte is 0 or 1 from ocean.py, and 27 or 28 from wallets."""
    if len(signature) != 65 or signature[64] not in (0, 1, 27, 28):
        return None
    try:
        signature = signature[:64] + bytes([signature[64] % 27])
        return _address(PublicKey.from_signature_and_message(signature, digest, hasher=None))
    except ValueError:
        return None


class Key:
    def __init__(self, secret: bytes) -> None:
        self._key = PrivateKey(secret)
        self.address = _address(self._key.public_key)

    def sign(self, digest: bytes) -> bytes:
        """r, s, and v as 27 or 28, which is all that contracts take."""
        signature: bytes = self._key.sign_recoverable(digest, hasher=None)
        return signature[:64] + bytes([signature[64] + 27])

    def derive(self, label: bytes) -> bytes:
        return hmac.digest(self._key.secret, label, "sha256")

    def encrypt(self, plain: bytes) -> bytes:
        """eciespy's format: a fresh public key (65 bytes), the nonce (16), the tag (16), the ciphertext."""
        fresh, nonce = PrivateKey(), os.urandom(16)
        public: bytes = fresh.public_key.format(compressed=False)
        sealed = _cipher(public, self._key.public_key.multiply(fresh.secret)).encrypt(nonce, plain, None)
        return public + nonce + sealed[-16:] + sealed[:-16]

    def decrypt(self, data: bytes) -> bytes:
        """Raises `ValueError`."""
        if len(data) < 97:
            raise ValueError("too short to be a ciphertext")
        public, nonce, tag, body = data[:65], data[65:81], data[81:97], data[97:]
        try:
            return _cipher(public, PublicKey(public).multiply(self._key.secret)).decrypt(nonce, body + tag, None)
        except InvalidTag:
            raise ValueError("not encrypted to this key") from None


def _cipher(fresh: bytes, shared: PublicKey) -> AESGCM:
    return AESGCM(HKDF(SHA256(), 32, salt=None, info=None).derive(fresh + shared.format(compressed=False)))


def _address(key: PublicKey) -> str:
    return to_hex(keccak(key.format(compressed=False)[1:])[-20:])
