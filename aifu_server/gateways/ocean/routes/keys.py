"""Serves the routes for nonces, auth tokens, encryption and decryption."""

import time
from typing import Any

import orjson
from aiohttp import hdrs, web

from aifu_server.concurrency.offload import in_thread
from aifu_server.gateways.ocean import documents
from aifu_server.gateways.ocean.calls import Call
from aifu_server.gateways.ocean.crypto import from_hex, to_hex
from aifu_server.gateways.ocean.errors import Denied, Invalid
from aifu_server.gateways.ocean.fields import Address, Model, Moment, Text, Transaction, Whole
from aifu_server.model.codec import BYTES

_SIGNED = ("nonce", "signature")


class _Nonce(Model):
    user_address: Address


async def nonce(call: Call) -> Any:
    return {"nonce": orjson.Fragment(await call.provider.nonces.last(call.fields.read(_Nonce).user_address))}


class _NewToken(Model):
    address: Address
    expiration: Moment


async def create_token(call: Call) -> Any:
    provider, given = call.provider, call.fields.read(_NewToken, _SIGNED)
    longest = provider.settings.max_token_seconds
    # The expiration is not signed, so whoever sees the request could set it.
    if not 0 < given.expiration - time.time() <= longest:
        raise Invalid({"expiration": f"The expiration field must be a Unix time within the next {longest} seconds."})
    await provider.nonces.spend(call.signature(given.address, "address"))
    return {"token": provider.tokens.issue(given.address, given.expiration)}


class _OldToken(Model):
    address: Address
    token: Text


async def delete_token(call: Call) -> Any:
    provider, given = call.provider, call.fields.read(_OldToken, _SIGNED)
    await provider.nonces.spend(call.signature(given.address, "address"))
    await provider.tokens.revoke(given.token, given.address)
    return {"success": "Token has been deactivated."}


class _Encrypt(Model):
    chain_id: Whole | None = None


async def encrypt(call: Call) -> Any:
    request, given = call.ctx.request, call.fields.read(_Encrypt)
    if hdrs.CONTENT_TYPE not in request.headers or request.content_type != BYTES:
        raise Denied(f"Invalid request content type: should be {BYTES}")
    if given.chain_id is not None:
        call.provider.chain(given.chain_id)
    return _created(to_hex(call.provider.key.encrypt(call.body)).encode())


class _Decrypt(Model):
    decrypter_address: Address
    chain_id: Whole
    data_nft_address: Address
    transaction_id: Transaction | None = None


class _DecryptGiven(_Decrypt):
    encrypted_document: Text
    flags: Text
    document_hash: Text

    def sealed(self) -> documents.Sealed:
        try:
            flags = from_hex(self.flags)[0] if self.flags.startswith("0x") else int(self.flags)
            return documents.Sealed(from_hex(self.encrypted_document), flags, from_hex(self.document_hash))
        except (ValueError, IndexError):
            raise Denied("Failed to convert input args to bytes.") from None


async def decrypt(call: Call) -> Any:
    provider, on_chain = call.provider, call.fields.has("transactionId")
    given = call.read_signed(_Decrypt if on_chain else _DecryptGiven)
    subject = "transactionId" if on_chain else "dataNftAddress"
    claim = await call.claim(given.decrypter_address, subject, "decrypterAddress", "chainId")
    # Check the chain before spending the nonce, or a truncated chain id's last digits could join the nonce.
    chain, nft = provider.chain(given.chain_id), given.data_nft_address
    await provider.nonces.spend(claim)
    if not {"*", claim.address} & set(provider.settings.authorized_decrypters):
        raise Denied("Decrypter not authorized", 403)
    if not await chain.factory_knows(nft):
        raise Denied("Asset not deployed by the data NFT factory.")
    if isinstance(given, _DecryptGiven):
        sealed = given.sealed()
    else:
        sealed = await documents.from_transaction(chain, nft, str(given.transaction_id))
    await documents.check_state(chain, nft)
    return _created(await in_thread(documents.unseal, sealed, provider.key, provider.settings.max_document_bytes))


def _created(text: bytes) -> web.Response:
    return web.Response(status=201, body=text, content_type="text/plain", headers={"X-Content-Type-Options": "nosniff"})
