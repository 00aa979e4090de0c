"""Issues and verifies the server's own bearer tokens. PyJWT is slow to load, so it is imported on first use."""

import time
from collections.abc import Iterable
from typing import Any

from aifu_server.model.errors import Forbidden, Refused, Unauthenticated
from aifu_server.security.caller import DATA, Caller, list_scopes, read_scopes

ALGORITHM = "HS256"
INVALID = "The bearer token is not one that this server accepts. Get one from `aifu token` or POST /aifu/v1/token."
EXPIRED = "The bearer token has expired. Get a new one."

_ISSUER = "aifu"
_LONGEST_SECONDS = 10 * 365 * 86_400


def check_ttl(ttl: float) -> float:
    if not 0 < ttl <= _LONGEST_SECONDS:
        raise Refused(f"A ttl is a number of seconds above 0, and at most {_LONGEST_SECONDS} (ten years).")
    return ttl


def issue(
    key: bytes, caller: Caller, *, scopes: Iterable[str] | None = None, ttl: float = 3600, instance: str | None = None
) -> str:
    """Returns a token that allows no more than `caller` may do, and expires no later than the caller's own."""
    import jwt

    check_ttl(ttl)
    if caller.instance is not None and instance not in (None, caller.instance):
        raise Forbidden("A token for one instance cannot make a token for another.")
    instance = instance or caller.instance
    allowed = caller.scopes if instance is None else caller.scopes & {DATA}
    granted = allowed if scopes is None else read_scopes(scopes)
    if not granted or not granted <= allowed:
        raise Forbidden(f"This token can have only these scopes: {list_scopes(allowed) or 'none'}.")
    expires = round(time.time() + ttl, 3)
    claims = {
        "iss": _ISSUER,
        "sub": caller.id,
        "stamp": caller.stamp,
        "scope": " ".join(sorted(granted)),
        "exp": min(expires, caller.expires or expires),
    }
    return jwt.encode(claims if instance is None else {**claims, "instance": instance}, key, ALGORITHM)


def header_of(token: str) -> dict[str, Any]:
    """Returns a token's header without verifying it. Use it only to choose the key."""
    import jwt

    try:
        return jwt.get_unverified_header(token)
    except (jwt.PyJWTError, ValueError, RecursionError):
        raise Unauthenticated(INVALID) from None


def claims_of(key: bytes, token: str) -> dict[str, Any]:
    import jwt

    try:
        # PyJWT would cut `exp` down to whole seconds.
        claims = jwt.decode(
            token, key, [ALGORITHM], {"verify_exp": False, "require": ["exp", "sub", "stamp", "scope"]}, issuer=_ISSUER
        )
    except jwt.PyJWTError:
        raise Unauthenticated(INVALID) from None
    if claims["exp"] <= time.time():
        raise Unauthenticated(EXPIRED)
    return claims
