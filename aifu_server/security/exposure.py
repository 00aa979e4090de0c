"""Refuses settings that would leave the server open, or that cannot do what they seem to."""

from collections.abc import Iterator
from ipaddress import ip_network

from aifu_server.model.errors import Misconfigured
from aifu_server.model.names import quote
from aifu_server.security.addresses import is_loopback, is_protected_url, origin_of
from aifu_server.settings import AuthSettings, ServerSettings, Settings, TlsSettings


def check_exposure(settings: Settings) -> None:
    faults = [*_network(settings), *_server(settings.server), *_tls(settings.tls), *_auth(settings.auth)]
    if faults:
        raise Misconfigured("\n  ".join(faults))


def _network(settings: Settings) -> Iterator[str]:
    server, local = settings.server, is_loopback(settings.server.host)
    if not settings.tls.enabled and not local and not server.proxies:
        yield (
            f"Without TLS (--no-tls), passwords would cross the network in the clear on {quote(server.host)}. "
            "Keep TLS, bind a loopback address, or list the proxies that do TLS in `[server] proxies`."
        )
    if settings.auth.anonymous is not None and not local:
        yield (
            f"`[auth] anonymous` would let in anyone who can reach {quote(server.host)}. "
            "Bind a loopback address, or remove it."
        )
    if settings.auth.anonymous is not None and server.proxies:
        yield "`[auth] anonymous` would let in anyone who can reach one of `[server] proxies`. Remove one of the two."


def _server(server: ServerSettings) -> Iterator[str]:
    for proxy in server.proxies:
        try:
            if ip_network(proxy, strict=False).prefixlen == 0:
                yield f"`[server] proxies` has {quote(proxy)}, so anyone could claim any address. List just proxies."
        except ValueError:
            yield f"`[server] proxies` has {quote(proxy)}, which is no address or network, such as '10.0.0.0/24'."
    for origin in server.cors:
        if origin_of(origin) is None or origin.rstrip("/").count("/") != 2:
            yield f"`[server] cors` has {quote(origin)}. List each origin in full, such as 'https://app.example.org'."
    if server.public_url is not None and origin_of(server.public_url) is None:
        yield "`[server] public_url` needs a host and no credentials, such as 'https://aifu.example.org'."


def _tls(tls: TlsSettings) -> Iterator[str]:
    if (tls.cert is None) != (tls.key is None):
        yield "`[tls] cert` and `key` go together. Set both (they may name one file), or neither."
    if tls.client_ca is not None and not tls.enabled:
        yield "`[tls] client_ca` cannot demand client certificates without TLS. Keep TLS, or remove it."


def _auth(auth: AuthSettings) -> Iterator[str]:
    if auth.oidc is None:
        return
    if "bearer" not in auth.schemes:
        yield "`[auth.oidc]` needs 'bearer' in `[auth] schemes`."
    if not is_protected_url(auth.oidc.issuer):
        yield "`[auth.oidc] issuer` must be an https:// URL, unless it is on loopback."
    if not auth.oidc.audience:
        yield "`[auth.oidc] audience` is empty. Give the `aud` that the issuer puts in tokens for this server."
