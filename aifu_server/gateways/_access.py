"""Holds the settings and checks for access to a gateway, which has credentials of its own and uses no accounts."""

import hmac
import re
from typing import Annotated

from aiohttp import hdrs, web
from pydantic import AfterValidator

from aifu_server.gateways._wiring import wrong_setting
from aifu_server.security.addresses import is_loopback, origin_of, split_authority
from aifu_server.settings import Settings


def _prefix(text: str) -> str:
    if text[:1] not in ("", "/") or "//" in text or any(each in text for each in "{}?#% "):
        raise ValueError('should be a path, such as "/api", or empty')
    return text.rstrip("/")


def is_url(value: object) -> bool:
    """Returns True if the value is an http:// or https:// URL with a host."""
    found = isinstance(value, str) and re.fullmatch(r"(\w+://)(?:[^\s/?#]*@)?(\S*)", value)
    return bool(found and found[0].isprintable() and origin_of(found[1] + found[2]))


def _url(text: str) -> str:
    if not is_url(text):
        raise ValueError("should be an http:// or https:// URL")
    return text


def _secret(text: str) -> str:
    if not text or text != text.strip() or not text.isprintable():
        raise ValueError("should be printable text, not empty and with no space at either end")
    return text


Prefix = Annotated[str, AfterValidator(_prefix)]
"""This is the path in front of a gateway's routes. It never ends in a slash."""
Url = Annotated[str, AfterValidator(_url)]
Secret = Annotated[str, AfterValidator(_secret)]
"""This is a secret that can be sent in a header."""


def default_link(key: str, value: object) -> str:
    """Returns the default of a field that is downloaded. Raises `Misconfigured` unless it is a URL."""
    if not is_url(value):
        raise wrong_setting(key, "This field is downloaded, so its default should be an http:// or https:// URL.")
    return str(value)


def same_secret(given: str, secret: str) -> bool:
    """Compares a client's text with a secret in constant time."""
    return hmac.compare_digest(given.encode("utf-8", "surrogatepass"), secret.encode())


def check_anonymous(settings: Settings, key: str) -> None:
    """Raises `Misconfigured` for the setting `key`, which allows anonymous access, unless the server is local."""
    if not is_loopback(settings.server.host) or settings.server.proxies:
        raise wrong_setting(key, "It would let in anyone. Bind a loopback address with no proxies, or remove it.")


def is_local(request: web.BaseRequest) -> bool:
    """Returns True if the request came directly from this machine, and not through a tunnel or from another site."""
    headers = request.headers
    if hdrs.X_FORWARDED_FOR in headers or hdrs.FORWARDED in headers or headers.get("Sec-Fetch-Site") == "cross-site":
        return False
    places = [request.host, headers.get(hdrs.ORIGIN, "http://localhost").partition("://")[2]]
    hosts = [(split_authority(place) or ("", None))[0] for place in places]
    return all(map(is_loopback, [*hosts, request.remote or ""]))
