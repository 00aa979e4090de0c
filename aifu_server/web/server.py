"""Listens, and shuts down in order."""

import asyncio
import logging
import os
import select
import socket
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from functools import partial
from math import ceil
from pathlib import Path
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError, RawRequestMessage

from aifu_server.concurrency.forks import closed_in_forks
from aifu_server.concurrency.offload import in_thread
from aifu_server.home import Home
from aifu_server.model.errors import Misconfigured
from aifu_server.security.accounts import Accounts
from aifu_server.security.caller import Caller
from aifu_server.security.certificates import ServerTls
from aifu_server.security.exposure import check_exposure
from aifu_server.service.service import Service, open_service
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.settings import Settings
from aifu_server.web.api.faults import with_faults
from aifu_server.web.app import App
from aifu_server.web.cluster.workers import Worker
from aifu_server.web.http.auth import Authenticator, signed_out
from aifu_server.web.http.routing import Route
from aifu_server.web.operations.audit import AuditLog
from aifu_server.web.operations.tracing import tracing
from aifu_server.web.routes import all_routes, standard_routes

_KEEP_ALIVE_SECONDS = 75
_HEADER_BYTES = 1 << 15  # a token with 200 groups, as Entra ID makes them, takes a third of this
_CERTIFICATE_CHECK_SECONDS = 1


@dataclass(frozen=True)
class Listening:
    """Describes a server that has begun to listen."""

    url: str
    ca_file: Path | None
    service: Service
    admin_password: str | None
    """Only when this start made the first account."""
    is_primary: Callable[[], bool]


@asynccontextmanager
async def listen(
    home: Home,
    settings: Settings,
    catalogue: Catalogue,
    mount: Callable[[Service], Awaitable[list[Route]]],
    hurry: asyncio.Event,
    worker: Worker | None = None,
) -> AsyncIterator[Listening]:
    """Runs the server while the block lasts. `mount` gives further routes, and is called before any work resumes.

    After the block the server drains, unless or until `hurry` is set.
    """
    check_exposure(settings)
    host, port = settings.server.host, settings.server.port
    async with AsyncExitStack() as stack:
        election, member = None, None
        if worker or settings.state.url is not None:
            # Imported only here, since a server on its own needs none of it.
            from aifu_server.service.election import open_election
            from aifu_server.web.cluster.member import Member

            await in_thread(Accounts, home.data(), settings.state)  # which checks the URL and the secret
            election = await stack.enter_async_context(open_election(home, settings, catalogue))
            service = election.standby
        else:
            service = await stack.enter_async_context(open_service(home, settings, catalogue=catalogue))

        def withdrawn(gone: Caller) -> None:
            for each in filter(None, (service, member and member.primary)):
                each.waits.cancel(gone.id, gone.key, signed_out)

        tls = ServerTls(home, settings.tls, host) if settings.tls.enabled else None
        auth = Authenticator(settings, home, withdrawn, tls)
        audit = AuditLog(home.data())
        stack.callback(audit.close)
        traced = await stack.enter_async_context(tracing(service))

        async def make_app(service: Service) -> App:
            audit.reopen()
            routes = standard_routes() if settings.server.standard_only else [*all_routes(), *await mount(service)]
            return App(service, auth, audit, map(traced, with_faults(routes) if home.state else routes))

        app = await make_app(service)
        member = election and Member(election, auth, make_app, app, worker)
        http = web.Server(
            member or app,
            request_factory=partial(_request, service.tasks.loop),
            handler_cancellation=True,  # or a reader that has left would take the next message
            keepalive_timeout=_KEEP_ALIVE_SECONDS,
            max_field_size=_HEADER_BYTES,
            auto_decompress=False,  # `read_body` does it
            access_log=None,
            logger=_http_log(),
        )
        try:
            listener = await service.tasks.loop.create_server(
                http,
                **address_of(host, port, shared=bool(worker)),
                ssl=tls.context if tls else None,
                backlog=1024,
                start_serving=False,
            )
        except OSError as error:
            raise cannot_listen(host, port, error) from None
        stack.callback(listener.close)
        cut_off_stalled_readers(listener, settings.limits.stall_seconds)
        stack.enter_context(closed_in_forks(partial(_descriptors, listener, http)))
        # Last of all that can fail, so that a password is never made without being shown.
        password = None if settings.auth.anonymous else await in_thread(auth.accounts.ensure_admin)
        await auth.start()
        stack.push_async_callback(auth.close)
        service.modules.name_accounts(auth.name_of)
        if election and worker:
            election.role.other_workers = worker.metrics_of_others
            metrics = partial(_exposition, lambda: (member and member.primary) or service, auth)
            for each in (
                await service.tasks.loop.create_unix_server(http, worker.socket),
                await worker.offer_metrics(metrics),
            ):
                stack.callback(each.close)
        if member:
            stack.push_async_callback(member.close)
            await member.start(listener.sockets[0].getsockname()[1])
        else:
            await service.start(auth.accounts.removed_ids)
        if tls:
            service.tasks.spawn(_keep_certificates(tls))
        await listener.start_serving()

        shown = "localhost" if host in ("127.0.0.1", "0.0.0.0", "::", "") else f"[{host}]" if ":" in host else host
        url = f"{'https' if tls else 'http'}://{shown}:{listener.sockets[0].getsockname()[1]}"
        try:
            yield Listening(
                url, tls.ca_file if tls else None, service, password, lambda: not member or bool(member.primary)
            )
        finally:
            deadline = time.monotonic() + settings.server.drain_seconds
            # It listens meanwhile, so that new work gets 503 and a balancer learns why.
            await (member or service).drain(hurry)
            listener.close()
            transports = [each.transport for each in http.connections if each.transport]
            http.pre_shutdown()
            await _wait_while((member or app).answering, deadline, hurry)
            await http.shutdown(0.5)
            # Last, because a TLS connection reports unsent bytes only once it is closing.
            await _wait_while(lambda: any(map(_has_unsent, transports)), deadline, hurry)


def cut_off_stalled_readers(listener: asyncio.Server, seconds: float) -> None:
    """Has Linux end each connection whose client takes nothing of what is waiting for it, whatever the protocol."""
    if sys.platform == "linux":
        for each in listener.sockets:
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, ceil(min(seconds * 1000, 2**31 - 1)))


def _has_unsent(transport: asyncio.Transport) -> bool:
    """Tells whether bytes may be waiting for the kernel. TLS does not count those in the transport below it."""
    connection = transport.get_extra_info("socket")
    if connection is None or connection.fileno() < 0:
        return False
    writable = select.poll()
    writable.register(connection, select.POLLOUT)
    return bool(transport.get_write_buffer_size()) or not writable.poll(0)


async def _wait_while(busy: Callable[[], bool], deadline: float, hurry: asyncio.Event) -> None:
    while busy() and time.monotonic() < deadline and not hurry.is_set():
        await asyncio.sleep(0.01)


def _descriptors(listener: asyncio.Server, http: web.Server) -> list[int]:
    connected = (each.transport.get_extra_info("socket") for each in http.connections if each.transport)
    return [each.fileno() for each in (*listener.sockets, *connected) if each]


def _exposition(current: Callable[[], Service], auth: Authenticator) -> bytes:
    from aifu_server.web.operations.metrics import exposition

    return exposition(current(), auth)


def cannot_listen(host: str, port: int, error: OSError) -> Misconfigured:
    why = os.strerror(error.errno) if error.errno and error.errno > 0 else "No such address"
    return Misconfigured(f"Cannot listen on {host}:{port}: {why}. Choose another --host or --port.")


def address_of(host: str, port: int, shared: bool) -> dict[str, Any]:
    """Returns the arguments that tell asyncio where to listen. On its own, it would keep IPv4 clients off `::`."""
    if host != "::" or not socket.has_dualstack_ipv6():
        return {"host": host, "port": port, "reuse_port": shared}
    return {"sock": socket.create_server((host, port), family=socket.AF_INET6, dualstack_ipv6=True, reuse_port=shared)}


def _request(loop: asyncio.AbstractEventLoop, message: RawRequestMessage, *more: Any) -> web.BaseRequest:
    """Makes a request. HTTP/1.1 allows a whole URL in place of a path, which is cut down to the path here."""
    if message.path[:1] != "/":
        message = message._replace(path=message.url.raw_path_qs)
    payload, protocol, writer, task = more
    return web.BaseRequest(message, payload, protocol, writer, task, loop)


async def _keep_certificates(tls: ServerTls) -> None:
    while True:
        await asyncio.sleep(_CERTIFICATE_CHECK_SECONDS)
        await in_thread(tls.refresh)


def _http_log() -> logging.Logger:
    """Returns aiohttp's logger without its reports of malformed requests, which would quote their credentials."""

    def ours(record: logging.LogRecord) -> bool:
        return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | web.RequestPayloadError))

    log = logging.getLogger("aifu.http")
    log.filters = [ours]
    # This logger's only message lists the subprotocols that a client offered, and one of them may be its token.
    logging.getLogger("aiohttp.websocket").filters = [lambda _: False]
    return log
