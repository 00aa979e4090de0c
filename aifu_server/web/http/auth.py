"""Decides who sent a request, from which address, and whether it is allowed."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from urllib.parse import urlsplit

from aiohttp import hdrs, web

from aifu_server.concurrency.cancellation import current_key
from aifu_server.concurrency.offload import in_thread
from aifu_server.home import Home
from aifu_server.model.errors import AifuError, Busy, Forbidden, Malformed, Misconfigured, Refused, Unauthenticated
from aifu_server.model.names import quote
from aifu_server.security import tokens
from aifu_server.security.accounts import Accounts
from aifu_server.security.addresses import Proxies, is_loopback, origin_of, split_authority
from aifu_server.security.caller import Caller, list_scopes
from aifu_server.security.certificates import ServerTls
from aifu_server.security.signin import SignIn
from aifu_server.settings import Settings

_TOKEN_PROTOCOL = "aifu.bearer."
_EXPOSED = "AIFU-Sequence, AIFU-Exchange, AIFU-Reason, Location, Retry-After, WWW-Authenticate, X-Request-Id"


def signed_out() -> Unauthenticated:
    return Unauthenticated("These credentials have expired or were withdrawn. Sign in again.")


class Authenticator:
    """Checks each request's credentials, scope and origin, and makes the headers for challenges and CORS."""

    def __init__(
        self,
        settings: Settings,
        home: Home,
        on_withdrawn: Callable[[Caller], None] = lambda _: None,
        tls: ServerTls | None = None,
    ) -> None:
        self.tls = tls
        self.accounts = Accounts(home.data(), settings.state)
        self.requests: defaultdict[str, int] = defaultdict(int)
        """Counts the requests that have signed in, by the account's name."""
        self.rate_limited: defaultdict[str, int] = defaultdict(int)
        self._auth = settings.auth
        self._sign_in = SignIn(settings.auth, self.accounts, on_withdrawn)
        self._proxies = Proxies(settings.server.proxies)
        self._public_url = (settings.server.public_url or "").rstrip("/")
        self.base_path = urlsplit(self._public_url).path
        """Is the path under which a proxy serves all routes, or empty."""
        self._cors = {origin for each in settings.server.cors if (origin := origin_of(each))}

    async def start(self) -> None:
        if self._auth.anonymous is not None:
            try:
                await in_thread(self.accounts.get, self._auth.anonymous)
            except AifuError as error:
                raise Misconfigured(f"`[auth] anonymous` needs an account (`aifu user add`). {error.detail}") from None
        await self._sign_in.start()

    async def close(self) -> None:
        await self._sign_in.close()

    async def admit(self, request: web.BaseRequest, scope: str | None) -> Caller:
        """Returns the caller, who must have `scope` if one is given. Digest refuses a second call as a replay."""
        headers = request.headers
        if hdrs.ORIGIN in headers or "Sec-Fetch-Site" in headers:
            self._refuse_other_sites(request)
        offered = headers.getall(hdrs.AUTHORIZATION, ())
        if len(offered) > 1:
            raise Unauthenticated("The request has more than one Authorization header. Send one.")
        # The token wins, because the page chose it, while a browser adds a saved password by itself.
        authorization = _subprotocol_token(request) if hdrs.SEC_WEBSOCKET_PROTOCOL in headers else None
        authorization = authorization or (offered[0] if offered else None)
        if authorization:
            caller = self._sign_in.cached_caller(authorization) or await self._sign_in.identify(
                authorization, self.address(request), request.method, request.raw_path
            )
        else:
            caller = self._anonymous(request)
        self.requests[caller.name] += 1
        if caller.key is not None:
            current_key.set(caller.key)
            self.spend(caller)
        if scope is not None and scope not in caller.scopes:
            held = list_scopes(caller.scopes) or "none"
            raise Forbidden(
                f"This needs the scope {quote(scope)}, and these credentials have {held}. "
                "Use an account, a token or a key that has it."
            )
        return caller

    def spend(self, caller: Caller) -> None:
        """Counts a request against the rate of the caller's key, or raises `Busy`."""
        try:
            self._sign_in.spend(caller)
        except Busy:
            self.rate_limited[caller.name] += 1
            raise

    def challenges(self, request: web.BaseRequest, error: AifuError) -> list[str]:
        """Returns a 401's WWW-Authenticate values. The console gets only Bearer, or the browser would open a dialog."""
        site, mode = request.headers.get("Sec-Fetch-Site"), request.headers.get("Sec-Fetch-Mode")
        own_page = site == "same-origin" and mode in ("cors", "same-origin")
        offered = _subprotocol_token(request) or request.headers.get(hdrs.AUTHORIZATION, "")
        stale, bad_token = bool(error.extra.get("stale")), offered.lower().startswith("bearer ")
        return self._sign_in.challenges(stale=stale, passwords=not own_page, bad_token=bad_token)

    def cors_headers(self, request: web.BaseRequest) -> dict[str, str]:
        origin = request.headers.get(hdrs.ORIGIN)
        if origin is None or origin not in self._cors:
            return {}
        return {
            "Access-Control-Allow-Origin": origin,
            "Access-Control-Allow-Credentials": "true",
            "Access-Control-Expose-Headers": _EXPOSED,
            "Vary": "Origin",
        }

    def preflight(self, request: web.BaseRequest) -> web.Response:
        """Answers OPTIONS, which browsers send without credentials. Raises `Forbidden` for an unlisted origin."""
        self._refuse_other_sites(request)
        headers = self.cors_headers(request)
        if headers:
            asked = request.headers.get(hdrs.ACCESS_CONTROL_REQUEST_HEADERS, "")
            headers["Access-Control-Allow-Headers"] = asked if asked.isascii() else ""
            headers["Access-Control-Allow-Methods"] = "GET, POST, PUT, DELETE"
            headers["Access-Control-Max-Age"] = "600"
        return web.Response(status=204, headers=headers)

    def address(self, request: web.BaseRequest) -> str:
        """Returns the client's address, which is the peer's unless the peer is a trusted proxy."""
        peer = request.remote or ""
        forwarded = request.headers.getall(hdrs.X_FORWARDED_FOR, ()) if self._proxies.is_trusted(peer) else ()
        return self._proxies.client(peer, ",".join(forwarded))

    def base_url(self, request: web.BaseRequest) -> str:
        """Returns the URL at which the client reaches this server, with no slash at the end."""
        if self._public_url:
            return self._public_url
        if split_authority(request.host) is None:
            raise Malformed("The Host header must be HOST or HOST:PORT.")
        scheme = request.scheme
        if self._proxies.is_trusted(request.remote or ""):
            said = request.headers.get(hdrs.X_FORWARDED_PROTO, "").partition(",")[0].strip().lower()
            scheme = said if said in ("http", "https") else scheme
        return f"{scheme}://{request.host}"

    def issue(
        self, caller: Caller, *, scopes: Iterable[str] | None = None, ttl: float = 3600, instance: str | None = None
    ) -> str:
        """Returns a token that allows no more than `caller` may do. One for an instance has only the scope `data`."""
        if "bearer" not in self._auth.schemes:
            raise Refused("This server takes no tokens. The operator can add 'bearer' to `[auth] schemes`.")
        return tokens.issue(self.accounts.token_key, caller, scopes=scopes, ttl=ttl, instance=instance)

    def name_of(self, account_id: str) -> str | None:
        return self._sign_in.name_of(account_id)

    def still_valid(self, caller: Caller) -> bool:
        """Returns True unless the credentials have expired, or the password or key that they rest on has gone."""
        return self._sign_in.still_valid(caller)

    def _refuse_other_sites(self, request: web.BaseRequest) -> None:
        origin, site = request.headers.get(hdrs.ORIGIN), request.headers.get("Sec-Fetch-Site")
        if origin in self._cors:
            return
        foreign = site not in (None, "same-origin", "none")
        if origin is not None and (site is None or hdrs.UPGRADE in request.headers):
            # Either scheme, since a proxy in front may do the TLS.
            own = {origin_of(url) for url in (self._public_url, f"https://{request.host}", f"http://{request.host}")}
            foreign = foreign or origin_of(origin) not in own - {None}
        if foreign:
            raise Forbidden(
                "A page on another site sent this request. Open the address directly, "
                "or have the operator list that page's origin in `[server] cors`."
            )

    def _anonymous(self, request: web.BaseRequest) -> Caller:
        if self._auth.anonymous is None or (caller := self._sign_in.named(self._auth.anonymous)) is None:
            raise Unauthenticated(f"Sign in with {self._sign_in.offered()}. `aifu user add` makes an account.")
        # A web page can point its own name at loopback, and a tunnel makes anyone look local.
        host, _ = split_authority(request.host) or ("", None)
        relayed = hdrs.X_FORWARDED_FOR in request.headers or hdrs.FORWARDED in request.headers
        if relayed or not is_loopback(host) or not is_loopback(request.remote or ""):
            raise Unauthenticated("Anonymous access is only for direct requests to localhost. Sign in.")
        return caller


def _subprotocol_token(request: web.BaseRequest) -> str | None:
    """Returns the bearer credentials in a WebSocket subprotocol, the only header that a browser lets a page set."""
    for protocol in ",".join(request.headers.getall(hdrs.SEC_WEBSOCKET_PROTOCOL, ())).split(","):
        if protocol.strip().startswith(_TOKEN_PROTOCOL):
            return f"Bearer {protocol.strip().removeprefix(_TOKEN_PROTOCOL)}"
    return None
