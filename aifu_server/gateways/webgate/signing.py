"""Verifies a request's HMAC signature, which comes in its query or in its headers."""

import base64
import hashlib
import hmac
import re
import time
from collections.abc import Mapping
from email.utils import parsedate_to_datetime
from typing import NamedTuple

from aiohttp import hdrs, web

from aifu_server.gateways._access import same_secret
from aifu_server.gateways.webgate.codes import Denied
from aifu_server.gateways.webgate.config import App

_NO_DATE = "HMAC signature cannot be verified, a valid date or x-date header is required for HMAC Authentication"
UNVERIFIABLE = "HMAC signature cannot be verified"
_MISMATCH = "HMAC signature does not match"

_FIELD = re.compile(r'(\w+)="([^"]*)"')
_CREDENTIAL = re.compile(rf"{_FIELD.pattern}(?: *, *{_FIELD.pattern})*")
# Go's clients write UTC.
_DATE = re.compile(r"[A-Z][a-z]{2}, \d\d? [A-Z][a-z]{2} \d{4} \d\d:\d\d:\d\d (GMT|UTC|\+0000)")


class Signer(NamedTuple):
    """Says which app signed a request."""

    app_id: str | None
    """It is None for an anonymous caller."""
    digest: str | None = None
    """Holds the body's Digest header, if the signature covers it."""


def verify(request: web.BaseRequest, apps: Mapping[str, App], clock_skew: float) -> Signer:
    """Returns who signed the request, or raises `Denied`."""
    headers, query = request.headers, request.query
    host = headers.get(hdrs.HOST, "")
    if encoded := query.get("authorization"):
        credential, host, date = _decoded(encoded), query.get("host", host), query.get("date", "")
    elif credential := headers.get(hdrs.AUTHORIZATION, ""):
        date = headers.get(hdrs.DATE) or headers.get("X-Date", "")
    else:
        raise Denied(401, "Unauthorized")
    if not _is_recent(date, clock_skew):
        raise Denied(403, _NO_DATE)

    fields = dict(_FIELD.findall(credential)) if _CREDENTIAL.fullmatch(credential.strip()) else {}
    app, names = apps.get(fields.get("api_key", "")), fields.get("headers", "").lower().split()
    lines = {
        "host": f"host: {host}",
        "date": f"date: {date}",
        "request-line": f"{request.method} {request.rel_url.raw_path} HTTP/1.1",
    }
    if not (app and fields.get("algorithm") == "hmac-sha256" and lines.keys() <= set(names) and "signature" in fields):
        raise Denied(401, UNVERIFIABLE)
    text = "\n".join(lines.get(name) or f"{name}: {headers.get(name, '')}" for name in names)
    signature = hmac.digest(app.secret.encode(), text.encode("utf-8", "replace"), "sha256")
    if not same_secret(fields["signature"], base64.b64encode(signature).decode()):
        raise Denied(401, _MISMATCH)
    return Signer(app.id, headers.get("Digest", "") if "digest" in names else None)


def check_digest(signed: str, body: bytes) -> None:
    if not same_secret(signed, f"SHA-256={base64.b64encode(hashlib.sha256(body).digest()).decode()}"):
        raise Denied(401, _MISMATCH)


def _decoded(text: str) -> str:
    try:
        return base64.b64decode(text.replace(" ", "+"), validate=True).decode()  # a + that was left unescaped
    except ValueError:
        return ""


def _is_recent(date: str, clock_skew: float) -> bool:
    try:
        return bool(_DATE.fullmatch(date)) and abs(parsedate_to_datetime(date).timestamp() - time.time()) <= clock_skew
    except ValueError:
        return False
