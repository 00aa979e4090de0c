"""Digest authentication (RFC 7616) with qop=auth."""

import hmac
import re
import secrets
import time
from collections import OrderedDict
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import unquote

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

# The last branch swallows whatever is malformed, so that no input makes the search quadratic.
_PARAMETER = re.compile(r'([\w*-]++) *+= *+(?:"([^"\\]*+(?:\\.[^"\\]*+)*+)"|([^\s,"]++))[ \t,]*+|.++', re.S | re.A)
_ESCAPE = re.compile(r"\\(.)")
_COUNT = re.compile("[0-9a-fA-F]{8}")


class Answer(NamedTuple):
    name: str
    uri: str
    algorithm: str
    nonce: str
    nc: str
    cnonce: str
    response: str


def parse(credentials: str) -> Answer:
    found = _PARAMETER.findall(credentials)
    fields = {key.lower(): quoted or bare for key, quoted, bare in found}
    if "" in fields or len(fields) != len(found):
        raise Unauthenticated("Digest credentials are a list of name=value pairs, each named once.")
    if "\\" in credentials:
        fields = {key: _ESCAPE.sub(r"\1", value) for key, value in fields.items()}
    try:
        name = unquote(fields["username*"].split("'", 2)[-1]) if "username*" in fields else fields["username"]
        if fields["qop"] != "auth" or fields["realm"] != REALM or not _COUNT.fullmatch(fields["nc"]):
            raise Unauthenticated(f'Digest credentials need realm="{REALM}", qop=auth and an nc of 8 hex digits.')
        algorithm = fields.get("algorithm", "MD5").upper()
        return Answer(
            canonical(name),
            fields["uri"],
            algorithm,
            fields["nonce"],
            fields["nc"],
            fields["cnonce"],
            fields["response"],
        )
    except KeyError as missing:
        raise Unauthenticated(f"The Digest credentials lack {missing}.") from None


class _Use:
    """Which counts of one nonce were seen. Parallel calls deliver them out of order, hence a window of bits."""

    __slots__ = ("highest", "issued", "seen")

    def __init__(self, issued: int) -> None:
        self.issued, self.highest, self.seen = issued, 0, 0


class Nonces:
    """A nonce is signed, so a challenge stores nothing: only a right password takes memory.

    The key dies with the process, as the counts do, so nothing can be replayed after a restart.
    """

    def __init__(self, clock: Callable[[], int] = time.monotonic_ns) -> None:
        self._clock = clock
        self._began = clock()
        self._key = secrets.token_bytes(32)
        self._uses: OrderedDict[str, _Use] = OrderedDict()
        self._forgotten = -1  # a nonce issued up to then may have been used and dropped

    def make(self) -> str:
        body = f"{self._clock() - self._began:016x}{secrets.token_hex(8)}"
        return body + self._signature(body)

    def spend(self, nonce: str, count: int) -> bool:
        """True once for each count of a live nonce of ours."""
        use = self._uses.get(nonce) or self._first_use(nonce)
        if use is None or self._clock() - self._began - use.issued > _NONCE_SECONDS * 10**9:
            return False
        behind = use.highest - count
        if behind < 0:
            use.highest, use.seen = count, (use.seen << min(-behind, _COUNT_WINDOW) | 1) & _WINDOW_MASK
            return True
        if behind >= _COUNT_WINDOW or use.seen >> behind & 1:
            return False
        use.seen |= 1 << behind
        return True

    def _first_use(self, nonce: str) -> _Use | None:
        body, signature = nonce[:32], nonce[32:]
        if not hmac.compare_digest(signature.encode(), self._signature(body).encode()):
            return None
        use = _Use(int(body[:16], 16))
        if use.issued <= self._forgotten:
            return None
        self._uses[nonce] = use
        if len(self._uses) > _NONCES_IN_USE:
            self._forgotten = max(self._forgotten, self._uses.popitem(last=False)[1].issued)
        return use

    def _signature(self, body: str) -> str:
        return hmac.digest(self._key, body.encode(), "sha256")[:16].hex()


class Digest:
    def __init__(self, accounts_cache: AccountCache, throttle: Throttle, key: bytes, *, md5: bool) -> None:
        self._accounts_cache, self._throttle, self._key = accounts_cache, throttle, key
        self._algorithms = ("SHA-256", "MD5") if md5 else ("SHA-256",)
        self._nonces = Nonces()
        self._decoy = secrets.token_hex(32)
        self._open = lru_cache(4096)(open_digest_secrets)

    def challenges(self, *, stale: bool) -> list[str]:
        """Each has a nonce of its own, since clients restart their count at every challenge."""
        return [
            f'Digest realm="{REALM}", qop="auth", algorithm={algorithm}, nonce="{self._nonces.make()}", charset=UTF-8'
            + (", stale=true" if stale else "")
            for algorithm in self._algorithms
        ]

    def verify(self, credentials: str, address: str, method: str, target: str) -> Caller:
        """Never waits, so every guess is counted before the next is tried."""
        answer = parse(credentials)
        if answer.algorithm not in self._algorithms:
            raise Unauthenticated(
                f"Answer the Digest challenge with {' or '.join(self._algorithms)}, or use Basic or Bearer. "
                "MD5 needs `[auth] digest_md5 = true`."
            )
        if answer.uri != target:
            raise Unauthenticated("The Digest `uri` must be the request's path and query, exactly as sent.")
        self._throttle.check(address)
        account = self._signer(answer, method)
        if account is None:
            self._throttle.count_failure(address, answer.name)
            raise Unauthenticated(WRONG_PASSWORD)
        if not self._nonces.spend(answer.nonce, int(answer.nc, 16)):
            raise Unauthenticated("This Digest nonce is expired or was used. Answer the new challenge.", stale=True)
        return account.caller

    def _signer(self, answer: Answer, method: str) -> Account | None:
        name, uri, algorithm, nonce, nc, cnonce, response = answer
        account = self._accounts_cache.by_name.get(name)
        secret = self._open(self._key, name, account.digest).get(algorithm) if account else None
        function = DIGEST_HASHES[algorithm]
        request = function(f"{method}:{uri}".encode()).hexdigest()
        expected = function(f"{secret or self._decoy}:{nonce}:{nc}:{cnonce}:auth:{request}".encode()).hexdigest()
        return account if hmac.compare_digest(expected.encode(), response.lower().encode()) else None
