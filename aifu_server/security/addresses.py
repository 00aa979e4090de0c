"""Parses and classifies hosts and IP addresses, without any DNS look-up."""

import contextlib
import re
from collections.abc import Iterable
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from urllib.parse import urlsplit

Address = IPv4Address | IPv6Address

_AUTHORITY = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9_.-]{1,253}))(?::([0-9]{1,5}))?", re.I | re.A)
_GLOBAL_UNICAST = ip_network("2000::/3")
_NAT64 = ip_network("64:ff9b::/96")
# Some Pythons call these global: protocol assignments (Teredo too), 6to4 relays, documentation, and one cloud's
# platform address, which answers only from inside.
_SPECIAL = [ip_network(n) for n in ("192.0.0.0/24", "192.88.99.0/24", "168.63.129.16/32", "2001::/23", "3fff::/20")]


def literal(host: str) -> Address | None:
    """Returns the IP address that `host` is, or None for a name. An IPv4-mapped address is returned as IPv4."""
    try:
        address = ip_address(host)
    except ValueError:
        return None
    return (address.ipv4_mapped or address) if isinstance(address, IPv6Address) else address


def is_public(address: Address) -> bool:
    if isinstance(address, IPv6Address):
        # A translator or a tunnel would deliver these to the IPv4 address inside.
        inner = IPv4Address(address.packed[-4:]) if address in _NAT64 else address.ipv4_mapped or address.sixtofour
        if inner is not None:
            return is_public(inner)
        if address not in _GLOBAL_UNICAST:
            return False
    return address.is_global and not address.is_multicast and not any(address in each for each in _SPECIAL)


@lru_cache(256)
def is_loopback(host: str) -> bool:
    address = literal(host)
    return address.is_loopback if address else host.lower().rstrip(".") == "localhost"


def is_protected_url(url: str) -> bool:
    """Returns True for HTTPS, and for HTTP to loopback, since nobody on the network can alter those responses."""
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        if parts.hostname:
            return parts.scheme == "https" or (parts.scheme == "http" and is_loopback(parts.hostname))
    return False


def split_authority(text: str) -> tuple[str, int | None] | None:
    """Splits `HOST`, `HOST:PORT` or `[IPV6]:PORT` into a normalised host and a port. Returns None for other text."""
    found = _AUTHORITY.fullmatch(text)
    if not found or int(found[3] or 0) > 65535 or (found[1] and not literal(found[1])):
        return None
    return plain_host(found[1] or found[2]), int(found[3]) if found[3] else None


def plain_host(host: str) -> str:
    return str(literal(host) or host.lower().rstrip("."))


def origin_of(url: str) -> str | None:
    """Returns `scheme://host[:port]` as a browser would write it, or None if the URL is not valid HTTP(S)."""
    found = re.match(r"(https?)://([^/?#]*)", url, re.I | re.A)
    if not found or not split_authority(found[2]):
        return None
    scheme = found[1].lower()
    return f"{scheme}://{found[2].lower().removesuffix(':443' if scheme == 'https' else ':80')}"


class Proxies:
    """Knows the reverse proxies that are trusted to report a client's address."""

    def __init__(self, networks: Iterable[str]) -> None:
        self._networks = [ip_network(each, strict=False) for each in networks]
        self.is_trusted = lru_cache(1024)(self._is_trusted)
        self.client = lru_cache(1024)(self._client)

    def _is_trusted(self, host: str) -> bool:
        address = literal(host)
        return address is not None and any(address in network for network in self._networks)

    def _client(self, peer: str, forwarded_for: str) -> str:
        """Returns the last address that is not a trusted proxy's. The client can forge any entry before that one."""
        client = str(literal(peer) or peer)
        for hop in reversed(forwarded_for.split(",")):
            if not self.is_trusted(client):
                break
            address = literal(hop.strip()) or literal((split_authority(hop.strip()) or ("",))[0])
            if address is None:
                break
            client = str(address).partition("%")[0]
        return client
