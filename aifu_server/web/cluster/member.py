"""Serves requests as the primary while this server has the database's lock, and as a standby while it has not."""

import asyncio
import socket
import uuid
from collections.abc import Awaitable, Callable
from contextlib import suppress
from time import monotonic

from aiohttp import hdrs, web

from aifu_server.concurrency.tasks import shutting_down
from aifu_server.model.errors import AifuError, Unavailable, no_primary
from aifu_server.security.addresses import is_loopback
from aifu_server.security.peers import Peers
from aifu_server.service.election import Election, PrimaryAddress
from aifu_server.service.service import Service
from aifu_server.web.api.runs import SESSION_HEADER
from aifu_server.web.app import App
from aifu_server.web.cluster.forwarding import FORWARDED, Forwarder, NotSent, log
from aifu_server.web.cluster.workers import Worker
from aifu_server.web.http.auth import Authenticator
from aifu_server.web.http.routing import OPEN

_TRY_SECONDS = 0.2
_FOLLOW_SECONDS = 2
_HANDOVER_SECONDS = 1
"""How long a primary that is stopping lets durable work run on, if a standby is waiting to take over."""
_CUT_OFF_SECONDS = 60
_ABOUT_THIS_SERVER = ("/healthz", "/readyz", "/metrics")


class Member:
    """Handles each request of one of several servers, and changes that server's role."""

    def __init__(
        self,
        election: Election,
        auth: Authenticator,
        make_app: Callable[[Service], Awaitable[App]],
        standby_app: App,
        worker: Worker | None,
    ) -> None:
        self.primary: Service | None = None
        self._election = election
        self._standby = standby = election.standby
        self._auth = auth
        self._make_app = make_app
        self._standby_app = standby_app
        self._latest_app = standby_app
        self._worker = worker
        self._peers = Peers(auth.accounts.token_key, standby.home.data())
        self._forwarder = Forwarder(
            standby.tasks, self._peers, standby.settings.limits, worker.folder if worker else None
        )
        self._port = 0
        self._own_terms: set[str] = set()
        self._last_contact = monotonic()
        self._decided = asyncio.Event()
        self._stopping = asyncio.Event()
        self._hurry = asyncio.Event()
        self._keeping: asyncio.Task[None] | None = None
        if auth.tls:
            self._peers.admit_to(auth.tls.context)

    # Requests

    async def __call__(self, request: web.BaseRequest) -> web.StreamResponse:
        try:
            if vouched := request.headers.get(FORWARDED):
                scheme, address = self._peers.check(vouched)
                request = request.clone(scheme=scheme, remote=address)
            if self.primary and self._election.holds_lock():
                return await self._latest_app(request)
            return await self._as_standby(request, may_forward=not vouched or self._may_pass_on(request))
        except AifuError as error:
            return self._standby_app.refuse(request, error)

    def answering(self) -> bool:
        return self._standby_app.answering() or self._latest_app.answering()

    def _may_pass_on(self, request: web.BaseRequest) -> bool:
        """Tells whether another server's request has reached the primary's port, and only the wrong worker on it."""
        return self._forwarder.is_local and not isinstance(request.get_extra_info("sockname"), str)

    async def _as_standby(self, request: web.BaseRequest, may_forward: bool) -> web.StreamResponse:
        route, role = self._standby_app.route_of(request), self._election.role
        about_this_server = route is not None and route.pattern in _ABOUT_THIS_SERVER
        stateless = route is not None and route.stateless and SESSION_HEADER not in request.headers
        # The primary issues and counts every Digest nonce, so that each is good at any server, and only once.
        scheme = request.headers.get(hdrs.AUTHORIZATION, "")[:6].lower()
        needs_nonce = route is not None and route.scope is not OPEN and (scheme == "digest" or self._challenges(scheme))
        if about_this_server and not self._worker:
            needs_nonce = False
        if may_forward and (needs_nonce or not stateless):
            with suppress(NotSent):
                return await self._forward(request)
        if not stateless or (role.cut_off and not about_this_server):
            raise role.trouble or no_primary()
        return await self._standby_app(request)

    def _challenges(self, scheme: str) -> bool:
        auth = self._standby.settings.auth
        return not scheme and auth.anonymous is None and "digest" in auth.schemes

    async def _forward(self, request: web.BaseRequest) -> web.StreamResponse:
        # As on the primary, a stop ends reads at once and lets other requests finish.
        with self._standby.until_draining() if request.method == hdrs.METH_GET else self._standby.waits.open(""):
            if self._standby.closing:
                raise shutting_down()
            return await self._forwarder.forward(request)

    # Roles

    async def start(self, port: int) -> None:
        """Returns once this server is the primary or knows of one. Raises what keeps it from being either."""
        self._port = port
        self._keeping = asyncio.create_task(self._keep_role())
        self._standby.tasks.spawn(self._follow_uploads())
        decided = asyncio.create_task(self._decided.wait())
        await asyncio.wait([self._keeping, decided], return_when=asyncio.FIRST_COMPLETED)
        decided.cancel()
        if self._keeping.done():
            self._keeping.result()

    async def drain(self, hurry: asyncio.Event) -> None:
        """Hands the lock over, and then lets the stateless calls finish."""
        began, self._hurry = monotonic(), hurry
        self._standby.stop_taking_work()
        self._stopping.set()
        if self._keeping:
            await self._keeping
        await self._standby.drain(hurry, self._standby.settings.server.drain_seconds - (monotonic() - began))

    async def close(self) -> None:
        if self._keeping:
            self._keeping.cancel()
            await asyncio.gather(self._keeping, return_exceptions=True)
        await self._forwarder.close()

    async def _keep_role(self) -> None:
        first_try = monotonic()
        while not self._stopping.is_set():
            try:
                async with self._election.try_to_lead() as service:
                    if service:
                        await self._lead(service)
                    else:
                        await self._stand_by(give_up=monotonic() - first_try > _FOLLOW_SECONDS)
            except Exception as error:
                if not self._decided.is_set():
                    raise
                self._note_trouble(error)
            await _wait(self._stopping, _TRY_SECONDS)
        await self._election.withdraw()

    async def _stand_by(self, give_up: bool) -> None:
        primary = await self._election.find_primary()
        self._forwarder.follow(primary if primary and primary.term not in self._own_terms else None)
        self._note_trouble(None)
        if not self._decided.is_set() and (primary or give_up):
            log.info("This server is a standby.")
            self._decided.set()

    async def _lead(self, service: Service) -> None:
        self._forwarder.follow(None)
        term = uuid.uuid4().hex
        self._own_terms = {term}
        app = await self._make_app(service)
        await service.start(self._auth.accounts.removed_ids)
        self.primary, self._latest_app = service, app
        lost = asyncio.create_task(self._election.until_lock_is_lost())
        stopping = asyncio.create_task(self._stopping.wait())
        try:
            self._note_trouble(None)
            log.info("This server is the primary.")
            published = None
            while not (lost.done() or stopping.done()):
                self._last_contact = monotonic()
                if (address := self._address(term)) != published:
                    with suppress(AifuError):  # a full disk must not stop the server
                        await self._election.publish(address)
                        published = address
                self._decided.set()
                await asyncio.wait([lost, stopping], timeout=1, return_when=asyncio.FIRST_COMPLETED)
            if not lost.done():
                service.stop_taking_work()
                await self._election.withdraw()
                await asyncio.sleep(0.05 if self._worker else 0)  # for the other workers to withdraw too
                await service.drain(self._hurry, _HANDOVER_SECONDS if await self._election.has_standbys() else None)
        finally:
            self.primary = None
            lost.cancel()
            stopping.cancel()

    def _address(self, term: str) -> PrimaryAddress:
        settings, tls = self._standby.settings.server, self._auth.tls
        host = settings.host
        if host in ("0.0.0.0", "::"):
            own = self._election.own_address()
            host = own if own and not is_loopback(own) else socket.gethostname()
        place = (settings.advertise or "").rpartition("//")[2].rstrip("/") or (f"[{host}]" if ":" in host else host)
        place += "" if place.rpartition(":")[2].isdigit() else f":{self._port}"
        url = f"{'https' if tls else 'http'}://{place}"
        own_socket = str(self._worker.socket) if self._worker else None
        return PrimaryAddress(term, url, tls.certificate() if tls else None, own_socket)

    def _note_trouble(self, error: Exception | None) -> None:
        role = self._election.role
        if error is None:
            if role.trouble:
                log.info("The database is back.")
            role.trouble, role.cut_off, self._last_contact = None, False, monotonic()
            return
        detail = error.detail if isinstance(error, AifuError) else "The database does not answer."
        if role.trouble is None:
            expected = isinstance(error, AifuError | TimeoutError)
            log.error("Durable work must wait. %s", detail, exc_info=None if expected else error)
        role.trouble = Unavailable("The server cannot reach its state. Ask again.", retry_after=1)
        role.cut_off = monotonic() - self._last_contact > _CUT_OFF_SECONDS

    async def _follow_uploads(self) -> None:
        while True:
            with suppress(AifuError):
                await self._election.follow_uploads()
            await asyncio.sleep(_FOLLOW_SECONDS)


async def _wait(event: asyncio.Event, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
