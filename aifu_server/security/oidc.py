"""Verifies bearer tokens from an OpenID Connect issuer."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable
from typing import Any

import jwt
import orjson

from aifu_server.model.errors import AifuError, FetchFailed, Unauthenticated, Unavailable
from aifu_server.security.addresses import is_protected_url
from aifu_server.security.outbound import Outbound
from aifu_server.security.tokens import EXPIRED
from aifu_server.settings import OidcSettings, OutboundSettings

log = logging.getLogger("aifu.auth")

LEEWAY_SECONDS = 30  # for the issuer's clock
_REFRESH_SECONDS = 300
_PAUSE_SECONDS = 5  # the least time between fetches for unknown key ids, which anyone can invent
_TRUST_SECONDS = 86_400  # how long cached keys stay valid while the issuer is down
_FETCH_SECONDS = 5
_DOCUMENT_BYTES = 1 << 20
_RSA = ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512")
_ALGORITHMS = (*_RSA, "ES256", "ES384", "ES512", "EdDSA")


class Issuer:
    """Fetches and caches an issuer's signing keys, and verifies tokens with them."""

    def __init__(self, settings: OidcSettings, on_new_keys: Callable[[], None]) -> None:
        self.settings, self._on_new_keys = settings, on_new_keys
        self._outbound = Outbound(OutboundSettings())
        self._published: list[Any] = []
        self._keys: list[jwt.PyJWK] = []
        self._reachable = False
        self._fetched = self._last_forced_fetch = -math.inf
        self._fetch: asyncio.Task[None] | None = None

    async def poll(self) -> None:
        """Refreshes the keys until it is cancelled, so that a key that the issuer withdraws stops working."""
        try:
            while True:
                await self._refresh()
                await asyncio.sleep(_REFRESH_SECONDS)
        finally:
            if self._fetch:
                self._fetch.cancel()
                await asyncio.wait([self._fetch])
            await self._outbound.close()

    async def claims_of(self, token: str, header: dict[str, Any]) -> dict[str, Any]:
        if header.get("alg") not in _ALGORITHMS:
            raise Unauthenticated(f"The issuer's token must be signed with one of {', '.join(_ALGORITHMS)}.")
        claims = self._decode(token, header)
        if claims is None and self._fetch and not self._fetch.done():
            await self._refresh()
            claims = self._decode(token, header)
        if claims is None and time.monotonic() - self._last_forced_fetch >= _PAUSE_SECONDS:
            self._last_forced_fetch = time.monotonic()
            await self._refresh()
            claims = self._decode(token, header)
        if claims is not None:
            return claims
        if not self._reachable:
            detail = "The token cannot be checked, because its issuer does not answer. Try again shortly."
            raise Unavailable(detail, retry_after=_PAUSE_SECONDS)
        raise Unauthenticated("The bearer token is not signed with any of the issuer's keys. Get a new one.")

    def _decode(self, token: str, header: dict[str, Any]) -> dict[str, Any] | None:
        """Returns the token's claims, or None if no known key signed it."""
        for key in self._keys:
            if key.algorithm_name != header["alg"] or header.get("kid", key.key_id) != key.key_id:
                continue
            try:
                return jwt.decode(
                    token,
                    key.key,
                    [key.algorithm_name],
                    {"require": ["exp", self.settings.account_claim]},
                    issuer=self.settings.issuer,
                    audience=self.settings.audience,
                    leeway=LEEWAY_SECONDS,
                )
            except jwt.InvalidSignatureError:
                continue
            except jwt.ExpiredSignatureError:
                raise Unauthenticated(EXPIRED) from None
            except (jwt.PyJWTError, TypeError, OverflowError) as error:
                raise Unauthenticated(f"The issuer's token does not fit `[auth.oidc]`: {error}.") from None
        return None

    async def _refresh(self) -> None:
        if self._fetch is None or self._fetch.done():
            self._fetch = asyncio.create_task(self._load())
        await asyncio.shield(self._fetch)

    async def _load(self) -> None:
        try:
            published = await self._discover_keys()
            self._reachable, self._fetched = True, time.monotonic()
        except AifuError as error:
            log.warning("Cannot get the OIDC issuer's keys. %s", error.detail)
            self._reachable = False
            published = self._published if time.monotonic() - self._fetched < _TRUST_SECONDS else []
        if published != self._published:
            self._published, self._keys = published, _signing_keys(published)
            self._on_new_keys()

    async def _discover_keys(self) -> list[Any]:
        discovery = await self._document(f"{self.settings.issuer.rstrip('/')}/.well-known/openid-configuration")
        if discovery.get("issuer") != self.settings.issuer:
            raise FetchFailed(f"It calls itself {discovery.get('issuer')!r}: `[auth.oidc] issuer` must say the same.")
        keys = (await self._document(str(discovery.get("jwks_uri")))).get("keys")
        if not isinstance(keys, list):
            raise FetchFailed("Its `jwks_uri` gives no list of keys.")
        return keys

    async def _document(self, url: str) -> dict[str, Any]:
        fetched = await self._outbound.fetch(url, limit=_DOCUMENT_BYTES, seconds=_FETCH_SECONDS, trusted=True)
        if not (is_protected_url(url) and is_protected_url(fetched.url)):
            raise FetchFailed("Its documents must come over HTTPS.")
        with contextlib.suppress(orjson.JSONDecodeError):
            if isinstance(document := orjson.loads(fetched.body), dict):
                return document
        raise FetchFailed("It answers with something other than a JSON object.")


def _signing_keys(published: list[Any]) -> list[jwt.PyJWK]:
    """Returns a `PyJWK` for each key and algorithm. Skips keys for encryption and keys of unknown types."""
    keys = []
    for entry in published:
        if isinstance(entry, dict) and entry.get("use", "sig") == "sig":
            for algorithm in _RSA if entry.get("kty") == "RSA" and "alg" not in entry else [None]:
                with contextlib.suppress(jwt.PyJWTError, ValueError, TypeError, KeyError, NotImplementedError):
                    keys.append(jwt.PyJWK(entry, algorithm))
    return keys
