"""Handles Ethereum's signatures, and encrypts to the gateway's key. Inside the gateway, addresses are lower case."""

import hashlib
import hmac

import ecies
from coincurve import PrivateKey, PublicKey
from eth_hash.auto import keccak
from eth_utils import to_checksum_address


def from_hex(text: str) -> bytes:
    """Decodes hex with or without `0x`, or raises `ValueError`."""
    return bytes.fromhex(text.removeprefix("0x"))


def to_hex(data: bytes) -> str:
    return f"0x{data.hex()}"


def checksummed(address: str) -> str:
    """Returns the address in EIP-55's mixed case, as every response must have it."""
    return str(to_checksum_address(address))


def did_of(nft: str, chain_id: int) -> str:
    return "did:op:" + hashlib.sha256(f"{checksummed(nft)}{chain_id}".encode()).hexdigest()


def digest_of(message: bytes) -> bytes:
    """Returns the hash that a wallet signs for this message."""
    return bytes(keccak(b"\x19Ethereum Signed Message:\n32" + keccak(message)))


def recover(digest: bytes, signature: bytes) -> str | None:
    """Returns the signer's address, or None. The last byte is 0 or 1 from ocean.py, and 27 or 28 from wallets."""
    if len(signature) != 65 or signature[64] not in (0, 1, 27, 28):
        return None
    try:
        signature = signature[:64] + bytes([signature[64] % 27])
        return _address(PublicKey.from_signature_and_message(signature, digest, hasher=None))
    except ValueError:
        return None


class Key:
    """Signs, encrypts and decrypts with the gateway's secp256k1 key."""

    def __init__(self, secret: bytes) -> None:
        self._key = PrivateKey(secret)
        self.address = _address(self._key.public_key)

    def sign(self, digest: bytes) -> bytes:
        """Returns r, s and v, with v as 27 or 28, since contracts take no other."""
        signature: bytes = self._key.sign_recoverable(digest, hasher=None)
        return signature[:64] + bytes([signature[64] + 27])

    def derive(self, label: bytes) -> bytes:
        return hmac.digest(self._key.secret, label, "sha256")

    def encrypt(self, plain: bytes) -> bytes:
        return bytes(ecies.encrypt(self._key.public_key.format(), plain))

    def decrypt(self, data: bytes) -> bytes:
        """Raises `ValueError` unless the data was encrypted to this key."""
        return bytes(ecies.decrypt(self._key.secret, data))


def _address(key: PublicKey) -> str:
    return to_hex(keccak(key.format(compressed=False)[1:])[-20:])
