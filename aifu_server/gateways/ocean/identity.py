"""Authenticates Ocean's callers, by signatures with single-use nonces or by auth tokens."""

import re
import secrets
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import jwt

from aifu_server.gateways.ocean.crypto import Key, checksummed, digest_of, from_hex, recover
from aifu_server.gateways.ocean.errors import Denied, Invalid
from aifu_server.service.kv import KeyValueStore

_NONCE = re.compile(r"(?=.{1,32}$)(0|[1-9][0-9]*)(\.[0-9]+)?")
_MOST_AT_ONE_NONCE = 1000
_ALGORITHM = "HS256"


@dataclass(frozen=True)
class Claim:
    """Holds an authenticated caller's address. `nonce` and `digest` are empty if an auth token was used."""

    address: str
    nonce: str = ""
    digest: str = ""


def check_signature(text: str, nonce: str, signature: str, caller: str | None) -> Claim:
    """Returns the signer's claim. Raises `Invalid` for a bad signature, or a signer other than a given `caller`."""
    if nonce and not _NONCE.fullmatch(nonce):
        raise Invalid({"nonce": "The nonce field must be a plain decimal number of at most 32 characters."})
    digest, signer = digest_of((text + nonce).encode()), None
    with suppress(ValueError):
        signer = recover(digest, from_hex(signature))
    if signer is None or caller not in (None, signer):
        raise Invalid({"signature": "Invalid signature provided."})
    return Claim(signer, nonce, digest.hex())


class Nonces:
    """Stores each address's last nonce, so that a signed request cannot be replayed."""

    def __init__(self, store: KeyValueStore) -> None:
        self._store = store

    async def last(self, address: str) -> str:
        stored = await self._store.get(f"nonce/{address}")
        return str(stored["nonce"]) if stored else "0"

    async def spend(self, claim: Claim) -> None:
        def advance(stored: Any) -> dict[str, Any]:
            last, seen = (stored["nonce"], stored["digests"]) if stored else ("0", [])
            if Decimal(claim.nonce) > Decimal(last):
                return {"nonce": claim.nonce, "digests": [claim.digest]}
            # Clients that use the time in seconds send several requests with one nonce.
            if Decimal(claim.nonce) == Decimal(last) and claim.digest not in seen and len(seen) < _MOST_AT_ONE_NONCE:
                return {"nonce": last, "digests": [*seen, claim.digest]}
            raise Invalid({"nonce": f"The nonce has been used. Sign with one greater than {last}."})

        if claim.nonce:
            await self._store.update(f"nonce/{claim.address}", advance)

    async def spend_on_job(self, claim: Claim, job_id: str, *, remember: bool = False) -> None:
        """Spends a nonce. With `remember`, it also stores the signature, which is then refused until the job is gone.

        Signed texts have no separators, so one for result 1 with nonce 23 would pass as a delete with nonce 123.
        """
        if not claim.nonce:
            return
        key = f"result/{job_id}/{claim.digest}"
        if await self._store.get(key):
            raise Invalid({"nonce": "This signature has been used. Sign again, with a greater nonce."})
        await self.spend(claim)
        if remember:
            await self._store.update(key, lambda _: True)

    async def forget_job(self, job_id: str) -> None:
        for key in await self._store.items(f"result/{job_id}/"):
            await self._store.update(key, lambda _: None)


class Tokens:
    """Issues, checks and revokes Ocean's auth tokens."""

    def __init__(self, key: Key, store: KeyValueStore) -> None:
        self._secret = key.derive(b"aifu ocean auth token")
        self._store = store

    def issue(self, address: str, expires: int) -> str:
        claims = {"exp": expires, "address": checksummed(address), "jti": secrets.token_hex(16)}
        return jwt.encode(claims, self._secret, _ALGORITHM)

    async def check(self, token: str, caller: str | None) -> Claim:
        try:
            return Claim((await self._claims(token, caller))["address"].lower())
        except Denied as error:
            raise Invalid({"signature": str(error.error)}) from None

    async def revoke(self, token: str, caller: str) -> None:
        claims = await self._claims(token, caller)
        await self._store.update(f"revoked/{claims['jti']}", lambda _: True, expires=claims["exp"])

    async def _claims(self, token: str, caller: str | None) -> dict[str, Any]:
        try:
            claims = jwt.decode(token, self._secret, [_ALGORITHM], {"require": ["exp", "address", "jti"]})
        except jwt.ExpiredSignatureError:
            raise Denied("Token is expired.") from None
        except (jwt.PyJWTError, ValueError, RecursionError):
            raise Denied("Token is invalid.") from None
        if caller not in (None, claims["address"].lower()):
            raise Denied("Token is invalid.")
        if await self._store.get(f"revoked/{claims['jti']}"):
            raise Denied("Token is deleted.")
        return claims
