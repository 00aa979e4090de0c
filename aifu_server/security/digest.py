"""Checks Digest credentials (RFC 7616) with qop=auth."""

import hmac
import re
import secrets
import time
from collections import OrderedDict
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import unquote
from urllib.request import parse_http_list, parse_keqv_list

from aifu_server.model.errors import Unauthenticated
from aifu_server.security.account_cache import AccountCache
from aifu_server.security.accounts import Account
from aifu_server.security.basic import WRONG_PASSWORD
from aifu_server.security.caller import Caller
from aifu_server.security.passwords import DIGEST_HASHES, REALM, canonical, open_digest_secrets
from aifu_server.security.throttle import Throttle

_NONCE_SECONDS = 600
_NONCES_IN_USE = 16_384
_COUNT_WINDOW = 1024
_WINDOW_MASK = (1 << _COUNT_WINDOW) - 1

_COUNT = re.compile("[0-9a-fA-F]{8}")


class Credentials(NamedTuple):
    """Holds the fields of a Digest `Authorization` header."""

    name: str
    uri: str
    algorithm: str
    nonce: str
    nc: str
    cnonce: str
    response: str


def parse(credentials: str) -> Credentials:
    pairs = ["=".join(map(str.strip, pair.split("=", 1))) for pair in parse_http_list(credentials) if pair]
    try:
        fields = {key.lower(): value for key, value in parse_keqv_list(pairs).items()}
    except (ValueError, IndexError):  # a pair lacks its `=` or its value
        fields = {}
    if len(fields) != len(pairs):
        raise Unauthenticated("Digest credentials are a list of name=value pairs, each named once.")
    try:
        name = unquote(fields["username*"].split("'", 2)[-1]) if "username*" in fields else fields["username"]
        if fields["qop"] != "auth" or fields["realm"] != REALM or not _COUNT.fullmatch(fields["nc"]):
            raise Unauthenticated(f'Digest credentials need realm="{REALM}", qop=auth and an nc of 8 hex digits.')
        rest = [fields[key] for key in ("nonce", "nc", "cnonce", "response")]
        return Credentials(canonical(name), fields["uri"], fields.get("algorithm", "MD5").upper(), *rest)
    except KeyError as missing:
        raise Unauthenticated(f"The Digest credentials lack {missing}.") from None


class _Counts:
    """Records which counts of one nonce were used, in a window of bits, since parallel requests arrive out of order."""

    __slots__ = ("highest", "issued", "seen")

    def __init__(self, issued: int) -> None:
        self.issued, self.highest, self.seen = issued, 0, 0


class Nonces:
    """Issues signed nonces, and refuses replays. Memory is used only once a nonce comes with a right password.

    The signing key is lost at a restart along with the counts, so nothing can be replayed then either.
    """

    def __init__(self, clock: Callable[[], int] = time.monotonic_ns) -> None:
        self._clock = clock
        self._began = clock()
        self._key = secrets.token_bytes(32)
        self._counts: OrderedDict[str, _Counts] = OrderedDict()
        self._evicted = -1  # nonces issued up to this time are refused, since their counts may be evicted

    def make(self) -> str:
        body = f"{self._clock() - self._began:016x}{secrets.token_hex(8)}"
        return body + self._signature(body)

    def spend(self, nonce: str, count: int) -> bool:
        """Marks a count as used. Returns False if it was used before, or if the nonce is expired or forged."""
        counts = self._counts.get(nonce) or self._start_counting(nonce)
        if counts is None or self._clock() - self._began - counts.issued > _NONCE_SECONDS * 10**9:
            return False
        behind = counts.highest - count
        if behind < 0:
            counts.highest, counts.seen = count, (counts.seen << min(-behind, _COUNT_WINDOW) | 1) & _WINDOW_MASK
            return True
        if behind >= _COUNT_WINDOW or counts.seen >> behind & 1:
            return False
        counts.seen |= 1 << behind
        return True

    def _start_counting(self, nonce: str) -> _Counts | None:
        body, signature = nonce[:32], nonce[32:]
        if not hmac.compare_digest(signature.encode(), self._signature(body).encode()):
            return None
        counts = _Counts(int(body[:16], 16))
        if counts.issued <= self._evicted:
            return None
        self._counts[nonce] = counts
        if len(self._counts) > _NONCES_IN_USE:
            self._evicted = max(self._evicted, self._counts.popitem(last=False)[1].issued)
        return counts

    def _signature(self, body: str) -> str:
        return hmac.digest(self._key, body.encode(), "sha256")[:16].hex()


class Digest:
    """Makes Digest challenges, and verifies the credentials that answer them."""

    def __init__(self, accounts_cache: AccountCache, throttle: Throttle, key: bytes, *, md5: bool) -> None:
        self._accounts_cache, self._throttle, self._key = accounts_cache, throttle, key
        self._algorithms = ("SHA-256", "MD5") if md5 else ("SHA-256",)
        self._nonces = Nonces()
        self._decoy = secrets.token_hex(32)
        self._open = lru_cache(4096)(open_digest_secrets)

    def challenges(self, *, stale: bool) -> list[str]:
        """Returns a challenge for each algorithm. Their nonces differ, since clients restart the count for each."""
        return [
            f'Digest realm="{REALM}", qop="auth", algorithm={algorithm}, nonce="{self._nonces.make()}", charset=UTF-8'
            + (", stale=true" if stale else "")
            for algorithm in self._algorithms
        ]

    def verify(self, credentials: str, address: str, method: str, target: str) -> Caller:
        """Returns the caller. It never awaits, so each wrong guess is counted before the next is tried."""
        given = parse(credentials)
        if given.algorithm not in self._algorithms:
            raise Unauthenticated(
                f"Answer the Digest challenge with {' or '.join(self._algorithms)}, or use Basic or Bearer. "
                "MD5 needs `[auth] digest_md5 = true`."
            )
        if given.uri != target:
            raise Unauthenticated("The Digest `uri` must be the request's path and query, exactly as sent.")
        self._throttle.check(address)
        account = self._account_of(given, method)
        if account is None:
            self._throttle.count_failure(address, given.name)
            raise Unauthenticated(WRONG_PASSWORD)
        if not self._nonces.spend(given.nonce, int(given.nc, 16)):
            raise Unauthenticated("This Digest nonce is expired or was used. Answer the new challenge.", stale=True)
        return account.caller

    def _account_of(self, given: Credentials, method: str) -> Account | None:
        name, uri, algorithm, nonce, nc, cnonce, response = given
        account = self._accounts_cache.by_name.get(name)
        secret = self._open(self._key, name, account.digest).get(algorithm) if account else None
        function = DIGEST_HASHES[algorithm]
        request = function(f"{method}:{uri}".encode()).hexdigest()
        expected = function(f"{secret or self._decoy}:{nonce}:{nc}:{cnonce}:auth:{request}".encode()).hexdigest()
        return account if hmac.compare_digest(expected.encode(), response.lower().encode()) else None
