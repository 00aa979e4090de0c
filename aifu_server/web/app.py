"""Handles every HTTP request."""

import asyncio
import errno
import logging
import secrets
from collections.abc import Iterable
from functools import lru_cache
from itertools import count
from traceback import clear_frames

from aiohttp import hdrs, web

from aifu_server.concurrency.memory import SMALL_BYTES
from aifu_server.concurrency.tasks import shutting_down
from aifu_server.logs import request_id
from aifu_server.model.errors import (
    AifuError,
    Forbidden,
    Malformed,
    NotFound,
    Refused,
    Unauthenticated,
    Unavailable,
    UnsupportedMedia,
    WrongMethod,
)
from aifu_server.security.caller import DATA, Caller
from aifu_server.service.service import Service
from aifu_server.web.http.auth import Authenticator, signed_out
from aifu_server.web.http.problems import problem_response
from aifu_server.web.http.responses import Reply
from aifu_server.web.http.routing import OPEN, SIGNED_IN, ErrorForm, RequestContext, Route, Routers
from aifu_server.web.operations.audit import AuditLog

_CACHED_PATHS = 256
_NO_CALLER = Caller("", "", frozenset(), ())

log = logging.getLogger("aifu.web")


class App:
    """Finds a request's route, authenticates the caller, calls the handler, and turns any error into a response."""

    def __init__(self, service: Service, auth: Authenticator, audit: AuditLog, routes: Iterable[Route]) -> None:
        self.router = Routers(routes)
        self._find = lru_cache(_CACHED_PATHS)(self._route)
        self._service = service
        self._auth = auth
        self._audit = audit
        self._cors = bool(service.settings.server.cors)
        self._id_prefix = secrets.token_hex(4)
        self._requests = count(1)
        self._active: dict[str, web.BaseRequest] = {}

    def answering(self) -> bool:
        """Returns True if a request has arrived whole and its answer has yet to be written. WebSockets do not count."""
        return any(each.content.is_eof() and hdrs.UPGRADE not in each.headers for each in self._active.values())

    async def __call__(self, request: web.BaseRequest) -> web.StreamResponse:
        identity = f"{self._id_prefix}-{next(self._requests)}"
        request_id.set(identity)
        headers = {"Cache-Control": "no-store", "X-Request-Id": identity}
        if self._cors:
            headers |= self._auth.cors_headers(request)
        found = self._find(request.method, request.raw_path)
        if isinstance(found, list):
            response = self._no_route(request, found)
            response.headers.update(headers)
            return _close_if_body_withheld(request, response)
        route, path = found
        ctx = RequestContext(request, path, _NO_CALLER, self._service, self._auth, headers)
        self._active[identity] = request
        status, large = 499, False  # the client left first
        try:
            if route.scope is not OPEN:
                ctx.caller = await self._auth.admit(request, None if route.scope is SIGNED_IN else route.scope)
                await asyncio.sleep(0)
                ctx.crowded = len(self._active) > 1
                if not self._auth.still_valid(ctx.caller):  # a wait that began now would miss the withdrawal
                    raise signed_out()
                if ctx.caller.instance is not None:
                    _check_instance_token(ctx, route)
                if self._service.tasks.closing and route.method == "POST":
                    raise shutting_down()
            response = await route.handler(ctx)
            status = response.status
            if type(response) is not Reply:
                large = not response.prepared
            elif large := response.size > SMALL_BYTES:
                ctx.memory.answer(response.size)
        except asyncio.CancelledError as left:
            clear_frames(left.__traceback__)  # the connection's task keeps this, and so would keep the body
            raise
        except Exception as error:
            if isinstance(error, AifuError):
                # Its frames keep the body. Clearing them would end the other requests that got this same error.
                error.__traceback__ = error.__context__ = None
            if ctx.advice and isinstance(error, Malformed | UnsupportedMedia | Refused):
                error = type(error)(f"{error.detail} {ctx.advice()}".rstrip(), **error.extra)
            response = self._error_response(ctx, error, route.error_form)
            status = response.status
            level = logging.WARNING if status in (500, 504) else logging.DEBUG
            log.log(level, "%s %s was answered %d (%s)", route.method, route.pattern, status, type(error).__name__)
        finally:
            if large and (task := asyncio.current_task()):  # aiohttp goes on to write it, in this task
                task.add_done_callback(lambda _: self._active.pop(identity))
            else:
                del self._active[identity]
            if route.action and ctx.caller is not _NO_CALLER:
                self._write_audit(ctx, route, status)
        if not response.prepared:
            if self._service.tasks.closing:
                response.force_close()
            response.headers.update(headers)
            if ctx.crowded:
                await asyncio.sleep(0)
        return response if status < 300 else _close_if_body_withheld(request, response)

    def route_of(self, request: web.BaseRequest) -> Route | None:
        found = self._find(request.method, request.raw_path)
        return None if isinstance(found, list) else found[0]

    def refuse(self, request: web.BaseRequest, error: AifuError) -> web.StreamResponse:
        """Returns the answer to a request that fails before it reaches a route."""
        request_id.set(identity := f"{self._id_prefix}-{next(self._requests)}")
        headers = {"Cache-Control": "no-store", "X-Request-Id": identity} | self._auth.cors_headers(request)
        route = self.route_of(request)
        response = self._refusal(request, error, route.error_form if route else None)
        response.headers.update(headers)
        return response

    def _route(self, method: str, raw_path: str) -> tuple[Route, dict[str, str]] | list[str]:
        """Finds the route whether or not a proxy has taken the path of `public_url` off."""
        base = self._auth.base_path
        found = self.router.find(method, raw_path)
        if not found and base and raw_path.startswith(f"{base}/"):
            return self.router.find(method, raw_path.removeprefix(base))
        return found

    def _refusal(self, request: web.BaseRequest, error: AifuError, form: ErrorForm | None) -> web.StreamResponse:
        return self._error_response(RequestContext(request, {}, _NO_CALLER, self._service, self._auth, {}), error, form)

    def _error_response(self, ctx: RequestContext, error: Exception, form: ErrorForm | None) -> web.StreamResponse:
        request = ctx.request
        if isinstance(error, ConnectionError) and (request.transport is None or request.transport.is_closing()):
            return web.Response(status=400)  # nobody is there to read it
        if isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE):
            log.error("The server is out of file descriptors. Raise its limit (`ulimit -n`).")
            error = Unavailable("The server has too many open files. Try again shortly.")
        if not isinstance(error, AifuError):
            log.error("A request failed inside the server", exc_info=error)
            error = AifuError("The server failed. Its log has the details, under this request's id.")
        if request.writer.output_size and request.transport is not None:
            request.transport.close()  # a response has begun, and must not look complete
        if form:
            return form(ctx, error)
        response = problem_response(error, ctx.caller)
        if isinstance(error, Unauthenticated):
            for challenge in self._auth.challenges(request, error):
                response.headers.add(hdrs.WWW_AUTHENTICATE, challenge)
        return response

    def _no_route(self, request: web.BaseRequest, allowed: list[str]) -> web.StreamResponse:
        if not allowed and self._service.settings.server.standard_only:
            return problem_response(NotFound("This path is none of the standard's, and [server] standard_only is on."))
        path = request.raw_path.removeprefix(self._auth.base_path)
        form = self.router.error_form(path)
        if not allowed:
            return self._refusal(request, NotFound(f"This path is no route. {self.router.hint(path)}"), form)
        if request.method == hdrs.METH_OPTIONS:
            try:
                return self._auth.preflight(request)
            except AifuError as error:
                return problem_response(error)
        wrong = WrongMethod(f"This route takes {' or '.join(allowed)}, not {request.method}.")
        response = self._refusal(request, wrong, form)
        response.headers[hdrs.ALLOW] = ", ".join(allowed)
        return response

    def _write_audit(self, ctx: RequestContext, route: Route, status: int) -> None:
        subject = {"controller": ctx.path.get("cid"), "instance": ctx.path.get("wid"), **(ctx.audit or {})}
        address = self._auth.address(ctx.request)
        self._audit.write(
            account=ctx.caller.name, key=ctx.caller.key, action=route.action, status=status, **subject, address=address
        )


def _close_if_body_withheld(request: web.BaseRequest, response: web.StreamResponse) -> web.StreamResponse:
    """Closes after a refusal that came in place of 100 Continue, or the next request would be read as the body."""
    if hdrs.EXPECT in request.headers and not request.content.is_eof():
        response.force_close()
    return response


def _check_instance_token(ctx: RequestContext, route: Route) -> None:
    if route.scope not in (DATA, SIGNED_IN) or ctx.path.get("wid") != ctx.caller.instance:
        raise Forbidden("This token is good for the ports and the description of one instance, and for nothing else.")
