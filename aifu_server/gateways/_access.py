"""Where a gateway listens and whom it lets in. It has credentials of its own, not the server's accounts."""

import hmac
from typing import Annotated
from urllib.parse import urlsplit

from aiohttp import hdrs, web
from pydantic import AfterValidator

from aifu_server.security.addresses import is_loopback, origin_of, split_authority
from aifu_server.service.fields import wrong_setting
from aifu_server.settings import Settings


def _prefix(text: str) -> str:
    if text[:1] not in ("", "/") or "//" in text or any(each in text for each in "{}?#% "):
        raise ValueError('should be a path, such as "/api", or empty')
    return text.rstrip("/")


def _url(text: str) -> str:
    if origin_of(f"{urlsplit(text).scheme}://{urlsplit(text).netloc.rpartition('@')[2]}") is None:
        raise ValueError("should be an http:// or https:// URL")
    return text


Prefix = Annotated[str, AfterValidator(_prefix)]
"""A setting that goes before a gateway's routes. It never ends in a slash."""
Url = Annotated[str, AfterValidator(_url)]


def same_secret(given: str, secret: str) -> bool:
    """In constant time, whatever the client sent."""
    return hmac.compare_digest(given.encode("utf-8", "surrogatepass"), secret.encode())


def check_anonymous(settings: Settings, key: str) -> None:
    """At start-up, if the setting `key` switches a gateway's credentials off."""
    if not is_loopback(settings.server.host) or settings.server.proxies:
        raise wrong_setting(key, "It would let in anyone. Bind a loopback address with no proxies, or remove it.")


def is_local(request: web.BaseRequest) -> bool:
    """Whether an anonymous request came straight from this machine: not through a tunnel, nor from a web page."""
    headers = request.headers
    if hdrs.X_FORWARDED_FOR in headers or hdrs.FORWARDED in headers or headers.get("Sec-Fetch-Site") == "cross-site":
        return False
    places = [request.host, headers.get(hdrs.ORIGIN, "http://localhost").partition("://")[2]]
    hosts = [(split_authority(place) or ("", None))[0] for place in places]
    return all(map(is_loopback, [*hosts, request.remote or ""]))
