"""Passes a request to the primary, and its answer back, streams and WebSockets too."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import suppress
from pathlib import Path

import aiohttp
from aiohttp import WSCloseCode, WSMsgType, hdrs, web
from multidict import CIMultiDict, MultiMapping
from yarl import URL

from aifu_server.concurrency.cancellation import CancelScopes
from aifu_server.concurrency.tasks import Tasks
from aifu_server.model.errors import Malformed, outcome_unknown
from aifu_server.security.peers import Peers
from aifu_server.service.election import PrimaryAddress
from aifu_server.settings import Limits

FORWARDED = "AIFU-Forwarded"

_CONNECT_SECONDS = 2
_SMALL_BYTES = 1 << 16
_HEADER_BYTES = 1 << 15
_OWN_HEADERS = (
    *(hdrs.CONNECTION, hdrs.KEEP_ALIVE, hdrs.TE, hdrs.TRAILER, hdrs.TRANSFER_ENCODING, hdrs.UPGRADE, hdrs.EXPECT),
    *(hdrs.SEC_WEBSOCKET_KEY, hdrs.SEC_WEBSOCKET_ACCEPT, hdrs.SEC_WEBSOCKET_EXTENSIONS, hdrs.SEC_WEBSOCKET_PROTOCOL),
)
"""These describe one connection, and so are not passed on."""
_FRAMES = (WSMsgType.TEXT, WSMsgType.BINARY, WSMsgType.PING, WSMsgType.PONG)

Socket = web.WebSocketResponse | aiohttp.ClientWebSocketResponse

log = logging.getLogger("aifu.cluster")


class NotSent(Exception):
    """The primary could not be reached, so the request has had no effect and its body is unread."""


class _NoUpgrade(Exception):
    """Carries the primary's refusal of a WebSocket, whose body aiohttp would drop."""

    def __init__(self, response: aiohttp.ClientResponse) -> None:
        self.response = response


async def _send_once(request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType) -> aiohttp.ClientResponse:
    """Keeps aiohttp from repeating a GET after a lost connection, which could take a second message."""
    try:
        response = await send(request)
    except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError):
        raise
    except aiohttp.ClientError:
        raise outcome_unknown() from None
    if hdrs.UPGRADE in request.headers and response.status != 101:
        raise _NoUpgrade(response)
    return response


def _passed_on(headers: MultiMapping[str]) -> CIMultiDict[str]:
    kept = CIMultiDict(headers)
    for name in _OWN_HEADERS:
        kept.popall(name, None)
    return kept


class Forwarder:
    """Holds the connections to the present primary."""

    def __init__(self, tasks: Tasks, peers: Peers, limits: Limits, sockets: Path | None) -> None:
        """`sockets` is the folder of this server's workers, if it is one."""
        self.is_local = False
        """The primary is a worker on the same port."""
        self._tasks = tasks
        self._peers = peers
        self._limits = limits
        self._sockets = sockets
        self._primary: PrimaryAddress | None = None
        self._session: aiohttp.ClientSession | None = None
        self._base = ""
        self._under_way = CancelScopes()
        self._unreached = 0

    def follow(self, primary: PrimaryAddress | None) -> None:
        """Sends further requests to this primary. After a change, what an earlier one has not answered is given up."""
        if primary == self._primary:
            return
        if self._session and not (primary and self._primary and primary.term == self._primary.term):
            self._under_way.cancel_all(outcome_unknown)
            self._tasks.spawn(self._session.close())
        elif self._session:
            self._tasks.spawn(self._close_when_idle(self._session))  # only its certificate is new
        self._primary, self._session, self._unreached = primary, None, 0
        if primary is None:
            return
        self.is_local = primary.socket is not None and Path(primary.socket).parent == self._sockets
        connector: aiohttp.BaseConnector
        if self.is_local:
            self._base, connector = "http://primary", aiohttp.UnixConnector(str(primary.socket), limit=0)
        else:
            tls = self._peers.client_context(primary.certificate) if primary.certificate else True
            self._base, connector = primary.url, aiohttp.TCPConnector(ssl=tls, limit=0)
        self._session = aiohttp.ClientSession(
            connector=connector,
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=aiohttp.ClientTimeout(sock_connect=_CONNECT_SECONDS),
            skip_auto_headers=(hdrs.ACCEPT, hdrs.ACCEPT_ENCODING, hdrs.USER_AGENT, hdrs.CONTENT_TYPE),
            auto_decompress=False,
            middlewares=(_send_once,),
            max_field_size=_HEADER_BYTES,
        )

    async def _close_when_idle(self, session: aiohttp.ClientSession) -> None:
        try:
            while self._under_way.any_open():
                await asyncio.sleep(10)
        finally:
            await session.close()

    async def close(self) -> None:
        if self._session:
            await self._session.close()

    async def forward(self, request: web.BaseRequest) -> web.StreamResponse:
        """Returns the primary's answer. Raises `NotSent`, or `Unavailable` if the request may have had an effect."""
        if self._session is None:
            raise NotSent
        headers = _passed_on(request.headers)
        headers[FORWARDED] = self._peers.vouch(request.scheme, request.remote or "")
        url = URL(self._base + request.raw_path, encoded=True)
        try:
            with self._under_way.open(""):
                if hdrs.UPGRADE in request.headers and web.WebSocketResponse().can_prepare(request):
                    return await self._relay_socket(self._session, url, headers, request)
                async with self._session.request(
                    request.method, url, headers=headers, data=self._body(request), allow_redirects=False
                ) as answer:
                    self._unreached = 0
                    return await self._relay_answer(request, answer)
        except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError) as error:
            self._unreached += 1
            if self._unreached in (1, 100):
                log.warning("The primary cannot be reached (%s). If that lasts, set its [server] advertise.", error)
            raise NotSent from None
        except aiohttp.ClientError:
            raise outcome_unknown() from None
        except ValueError:
            raise Malformed("The request's path or headers have bytes that are not allowed there.") from None

    def _body(self, request: web.BaseRequest) -> object:
        async def pieces() -> AsyncIterator[bytes]:
            if request.headers.get(hdrs.EXPECT, "").lower() == "100-continue":
                await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
                request.writer.output_size = 0
            async for piece in request.content.iter_any():
                yield piece

        return pieces() if request.can_read_body else None

    async def _relay_answer(self, request: web.BaseRequest, answer: aiohttp.ClientResponse) -> web.StreamResponse:
        headers = _passed_on(answer.headers)
        if request.method != hdrs.METH_HEAD and 0 < (answer.content_length or 0) <= _SMALL_BYTES:
            return web.Response(status=answer.status, headers=headers, body=await answer.read())
        response = web.StreamResponse(status=answer.status, headers=headers)
        await response.prepare(request)
        async for piece in answer.content.iter_any():
            await response.write(piece)
        await response.write_eof()
        return response

    async def _relay_socket(
        self, session: aiohttp.ClientSession, url: URL, headers: CIMultiDict[str], request: web.BaseRequest
    ) -> web.StreamResponse:
        offered = ",".join(request.headers.getall(hdrs.SEC_WEBSOCKET_PROTOCOL, ()))
        protocols = [each.strip() for each in offered.split(",") if each.strip()]
        try:
            far = await session.ws_connect(url, headers=headers, protocols=protocols, max_msg_size=0, autoping=False)
        except _NoUpgrade as refusal:
            async with refusal.response as answer:
                return await self._relay_answer(request, answer)
        near = web.WebSocketResponse(
            protocols=[far.protocol] if far.protocol else (),
            max_msg_size=self._limits.message_bytes + 1,
            autoping=False,
            compress=False,
        )
        relays: list[asyncio.Task[None]] = []
        try:
            await near.prepare(request)
            relays = [asyncio.create_task(_relay_frames(*ends)) for ends in ((near, far), (far, near))]
            await asyncio.wait(relays, return_when=asyncio.FIRST_COMPLETED)
            await asyncio.wait(relays, timeout=_CONNECT_SECONDS)  # the other may be in the middle of a close
        finally:
            for relay in relays:
                relay.cancel()
            self._tasks.spawn(far.close(code=WSCloseCode.GOING_AWAY))
        return near


async def _relay_frames(source: Socket, target: Socket) -> None:
    """Passes frames on until one side closes, and then closes the other in the same way."""
    with suppress(ConnectionError):
        while (message := await source.receive()).type in _FRAMES:
            data = message.data.encode() if message.type is WSMsgType.TEXT else message.data
            await target.send_frame(data, message.type)
        said = message.type is WSMsgType.CLOSE
        code = (message.data or WSCloseCode.OK) if said else WSCloseCode.GOING_AWAY
        await target.close(code=code, message=(message.extra or "").encode() if said else b"")
