"""Decrypts and decompresses a DDO that is stored on chain, for the metadata cache."""

import hashlib
import lzma
from typing import NamedTuple

from aifu_server.gateways.ocean.chain import Chain
from aifu_server.gateways.ocean.contracts import METADATA_CREATED, METADATA_UPDATED
from aifu_server.gateways.ocean.crypto import Key
from aifu_server.gateways.ocean.errors import Denied
from aifu_server.settings import MIB

_COMPRESSED, _ENCRYPTED = 1, 2
_READABLE_STATES = (0, 4, 5)
_WITHDRAWN = {1: "Asset end of life", 2: "Asset deprecated", 3: "Asset revoked"}
_XZ_MEMORY = 128 * MIB  # the strongest preset needs 65 MiB


class Sealed(NamedTuple):
    """Holds a DDO as it is on chain, with flags that say whether it is encrypted or compressed."""

    data: bytes
    flags: int
    hash: bytes


async def from_transaction(chain: Chain, nft: str, transaction: str) -> Sealed:
    receipt = await chain.receipt("0x" + transaction.removeprefix("0x"))
    event = next(receipt.events(nft, METADATA_CREATED, METADATA_UPDATED), None) if receipt else None
    if event is None or not event["flags"]:
        raise Denied("Failed to process transaction id.")
    return Sealed(event["data"], event["flags"][0], event["hash"])


async def check_state(chain: Chain, nft: str) -> None:
    state = await chain.state_of(nft)
    if state in _WITHDRAWN:
        raise Denied(_WITHDRAWN[state], 403)
    if state not in _READABLE_STATES:
        raise Denied("Invalid MetadataState")


def unseal(sealed: Sealed, key: Key, most_bytes: int) -> bytes:
    try:
        document = key.decrypt(sealed.data) if sealed.flags & _ENCRYPTED else sealed.data
    except ValueError:
        raise Denied("Failed to decrypt.") from None
    if sealed.flags & _COMPRESSED:
        document = _decompress(document, most_bytes)
    # Only someone who knows the text can give its hash. Without this, the route would open any asset's `files`.
    if hashlib.sha256(document).digest() != sealed.hash:
        raise Denied("Checksum doesn't match.")
    return document


def _decompress(data: bytes, most_bytes: int) -> bytes:
    xz = lzma.LZMADecompressor(memlimit=_XZ_MEMORY)
    try:
        document = xz.decompress(data, most_bytes + 1)
    except lzma.LZMAError:
        document = b""
    if not xz.eof or len(document) > most_bytes:
        raise Denied("Failed to decompress")
    return document
