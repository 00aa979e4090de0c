"""Turns an `Authorization` header of any scheme into a caller. It depends on no HTTP library."""

import asyncio
import hashlib
import importlib
import re
import secrets
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from aifu_server.model.errors import Unauthenticated
from aifu_server.model.names import quote
from aifu_server.security import basic, keys, tokens
from aifu_server.security.account_cache import AccountCache
from aifu_server.security.accounts import Accounts
from aifu_server.security.caller import SCOPES, Caller
from aifu_server.security.digest import Digest
from aifu_server.security.passwords import REALM, canonical
from aifu_server.security.throttle import Throttle
from aifu_server.settings import AuthSettings

if TYPE_CHECKING:
    from aifu_server.security.oidc import Issuer

_CACHE_SIZE = 10_000


class SignIn:
    """Verifies Basic, Digest and Bearer credentials, and caches the passwords and tokens that were right."""

    def __init__(
        self, settings: AuthSettings, accounts: Accounts, on_withdrawn: Callable[[Caller], None] = lambda _: None
    ) -> None:
        self._settings, self._token_key = settings, accounts.token_key
        self._accounts_cache, self._throttle = AccountCache(accounts, on_withdrawn), Throttle()
        self._basic = basic.Basic(self._accounts_cache, self._throttle)
        self._digest = Digest(self._accounts_cache, self._throttle, accounts.digest_key, md5=settings.digest_md5)
        self._issuer: Issuer | None = None
        self._pollers: list[asyncio.Task[None]] = []
        # Two caches, so that a flood of tokens cannot evict the passwords, which are costly to check again.
        self._tokens: OrderedDict[str, Caller] = OrderedDict()
        self._passwords: OrderedDict[bytes, Caller] = OrderedDict()
        # Passwords are cached under a keyed hash, so that none stays in memory.
        self._fingerprint = hashlib.blake2b(key=secrets.token_bytes(32), digest_size=32)

    async def start(self) -> None:
        if "bearer" in self._settings.schemes:
            importlib.import_module("jwt")  # now, because an import fails once connections use up the descriptors
        await self._accounts_cache.refresh()
        self._pollers.append(asyncio.create_task(self._accounts_cache.poll()))
        if self._settings.oidc:
            from aifu_server.security.oidc import Issuer

            self._issuer = Issuer(self._settings.oidc, self._tokens.clear)
            self._pollers.append(asyncio.create_task(self._issuer.poll()))

    async def close(self) -> None:
        for poller in self._pollers:
            poller.cancel()
        await asyncio.gather(*self._pollers, return_exceptions=True)
        await self._basic.close()
        self._accounts_cache.close()

    async def identify(self, authorization: str, address: str, method: str, target: str) -> Caller:
        """Returns the caller. Raises `Unauthenticated`, `Busy` when throttled, or `Unavailable` if OIDC is down."""
        scheme, _, credentials = authorization.partition(" ")
        scheme, credentials = scheme.lower(), credentials.strip()
        if scheme not in self._settings.schemes:
            raise Unauthenticated(f"The Authorization header must use {self.offered()}.")
        try:
            data = credentials.encode()
        except UnicodeEncodeError:
            raise Unauthenticated("The Authorization header is not valid UTF-8.") from None
        if scheme == "digest":
            return self._digest.verify(credentials, address, method, target)
        if scheme == "bearer":
            return self.cached_caller(authorization) or _cache(
                self._tokens, authorization, await self._bearer(credentials)
            )
        self._throttle.check(address)
        fingerprint = self._fingerprint.copy()
        fingerprint.update(data)
        caller = self._passwords.get(key := fingerprint.digest())
        if caller is None or not self.still_valid(caller):
            return _cache(self._passwords, key, await self._basic.verify(credentials, address))
        if self._basic.waiting:
            await self._basic.wait_for_pending(address)
        return caller

    def cached_caller(self, authorization: str) -> Caller | None:
        """Returns the caller of a token that was verified earlier and is still valid, or None."""
        caller = self._tokens.get(authorization)
        return caller if caller is not None and self.still_valid(caller) else None

    def named(self, name: str) -> Caller | None:
        """Returns the caller for an account's name, without checking any credentials."""
        account = self._accounts_cache.by_name.get(canonical(name))
        return account.caller if account else None

    def name_of(self, account_id: str) -> str | None:
        return self._accounts_cache.names.get(account_id)

    def still_valid(self, caller: Caller) -> bool:
        unexpired = caller.expires is None or time.time() < caller.expires
        return unexpired and caller.stamp in self._accounts_cache.by_stamp

    def spend(self, caller: Caller) -> None:
        """Counts a request against the rate of the caller's key, or raises `Busy`."""
        if rate := self._accounts_cache.rates.get(caller.stamp):
            rate.spend()

    def offered(self) -> str:
        *others, last = (scheme.capitalize() for scheme in self._settings.schemes)
        return f"{', '.join(others)} or {last}" if others else last

    def challenges(self, *, stale: bool, passwords: bool, bad_token: bool) -> list[str]:
        """Returns one header value for each challenge, with Digest first, since some clients can read nothing else."""
        schemes, challenges = self._settings.schemes, []
        if passwords and "digest" in schemes:
            challenges += self._digest.challenges(stale=stale)
        if passwords and "basic" in schemes:
            challenges.append(basic.CHALLENGE)
        if "bearer" in schemes:
            challenges.append(f'Bearer realm="{REALM}"' + (', error="invalid_token"' if bad_token else ""))
        return challenges

    async def _bearer(self, token: str) -> Caller:
        if token.startswith(keys.PREFIX):
            return await self._key(keys.hash_key(token))
        header = tokens.header_of(token)
        if self._issuer and header.get("alg") != tokens.ALGORITHM:
            return await self._federated(self._issuer, token, header)
        claims = tokens.claims_of(self._token_key, token)
        if claims["stamp"] not in self._accounts_cache.by_stamp:
            await self._accounts_cache.refresh()  # the account or its password may be brand new
        maker = self._accounts_cache.by_stamp.get(claims["stamp"])
        if maker is None or maker.id != claims["sub"]:
            raise Unauthenticated(
                "The token ended when its account was removed or got a new password, or its key was revoked. "
                "Get a new one."
            )
        return _token_caller(maker, claims["scope"].split(), claims["exp"], claims.get("instance"))

    async def _key(self, hashed: bytes) -> Caller:
        if hashed not in self._accounts_cache.by_key_hash:
            await self._accounts_cache.refresh()  # the key may be brand new
        caller = self._accounts_cache.by_key_hash.get(hashed)
        if caller is None or not self.still_valid(caller):
            cause = "has expired" if caller else "is mistyped or was revoked"
            raise Unauthenticated(f"This key {cause}. The operator makes a new one with `aifu key add`.")
        return caller

    async def _federated(self, issuer: "Issuer", token: str, header: dict[str, Any]) -> Caller:
        from aifu_server.security.oidc import LEEWAY_SECONDS

        claims = await issuer.claims_of(token, header)
        claim = issuer.settings.account_claim
        name = str(claims[claim])
        if claim == "email" and claims.get("email_verified") not in (True, "true"):
            raise Unauthenticated("The issuer has not verified this token's email address.")
        if name not in self._accounts_cache.by_name:
            await self._accounts_cache.refresh()
        account = self._accounts_cache.by_name.get(name)
        if account is None:
            raise Unauthenticated(f"No account is named {quote(name)}. The operator adds it with `aifu user add`.")
        if float(claims.get("iat", account.changed)) < int(account.changed):
            raise Unauthenticated("The token is older than its account or that account's password. Get a new one.")
        scopes = _granted_scopes(claims, issuer.settings.audience)
        return _token_caller(account.caller, scopes, float(claims["exp"]) + LEEWAY_SECONDS, None)


def _granted_scopes(claims: dict[str, Any], audience: str) -> list[str]:
    """Returns those of aifu's scopes that an issuer's token names, or all of them if it names none."""
    words = []
    for claim in ("scope", "scp"):
        value = claims.get(claim, "")
        texts = value if isinstance(value, list) else [value]
        if not all(isinstance(text, str) for text in texts):
            raise Unauthenticated(f"The token's `{claim}` must be a string or a list of strings.")
        for word in re.split(r"[\s,]+", " ".join(texts)):
            words.append(word.removeprefix(audience.rstrip("/") + "/").lower())
    return [word for word in words if word in SCOPES] or list(SCOPES)


def _cache(cache: OrderedDict[Any, Caller], key: str | bytes, caller: Caller) -> Caller:
    cache[key] = caller
    if len(cache) > _CACHE_SIZE:
        cache.popitem(last=False)
    return caller


def _token_caller(maker: Caller, scopes: list[str], expires: float, instance: str | None) -> Caller:
    return replace(maker, scopes=maker.scopes.intersection(scopes), expires=expires, instance=instance)
