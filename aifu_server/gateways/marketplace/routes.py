"""Serves the marketplace's three routes: call, result and stats."""

import logging
import uuid
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, TypeVar

from aiohttp import hdrs, web

from aifu_server.gateways._access import same_secret
from aifu_server.gateways.marketplace import bodies
from aifu_server.gateways.marketplace.settings import KEY, ROLES, MarketplaceSettings
from aifu_server.gateways.marketplace.tasks import REQUEST, ROLE, TOKEN, USER, Sender, Tasks
from aifu_server.model.codec import read_fields
from aifu_server.model.errors import AifuError, Malformed, Unauthenticated, Unavailable
from aifu_server.web.http.bodies import read_body
from aifu_server.web.http.problems import status_of
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import ANY, OPEN, RequestContext, Route

T = TypeVar("T")

_LONGEST_HEADER = 256

log = logging.getLogger("aifu.marketplace")

Action = Callable[[RequestContext, Sender, bytes], Awaitable[dict[str, Any]]]


def _member(fields: dict[str, Any], name: str, kind: type[T]) -> T:
    if not isinstance(value := fields.get(name), kind):
        raise Malformed(f"The body needs `{name}`, as {'a string' if kind is str else 'an object'}.")
    return value


def _header(ctx: RequestContext, name: str) -> str:
    values = ctx.request.headers.getall(name, [""])
    if len(values) > 1 or not 0 < len(values[0]) <= _LONGEST_HEADER or not values[0].isprintable():
        raise Malformed(f"Send the header {name} once, with 1 to {_LONGEST_HEADER} printable characters.")
    return values[0]


def _code(error: Exception) -> bodies.Code:
    if not isinstance(error, AifuError):
        log.error("A request failed inside the server", exc_info=error)
    return bodies.code_of(error)


class Routes:
    """Handles the routes. A request that breaks the protocol gets an HTTP error; other errors are 200 with a code."""

    def __init__(self, config: MarketplaceSettings, tasks: Tasks) -> None:
        self._config = config
        self._tasks = tasks

    def all(self) -> list[Route]:
        actions: dict[str, Action] = {"call": self._call, "result": self._result, "stats": self._stats}
        return [
            Route(ANY, f"{self._config.prefix}/{name}", OPEN, partial(self._answer, action, name != "result"))
            for name, action in actions.items()
        ]

    async def _answer(self, action: Action, needs_request_id: bool, ctx: RequestContext) -> web.Response:
        if ctx.request.method != hdrs.METH_POST:
            response = json_response({"detail": "This route takes only POST."}, 405)
            response.headers[hdrs.ALLOW] = hdrs.METH_POST
            return response
        try:
            sender = self._sender(ctx, needs_request_id)
            body = await read_body(ctx, self._config.max_body_bytes, f"[{KEY}] max_body_bytes")
            return json_response(await action(ctx, sender, body))
        except AifuError as error:
            return json_response({"detail": error.detail}, status_of(error))

    def _sender(self, ctx: RequestContext, needs_request_id: bool) -> Sender:
        headers = ctx.request.headers
        if not same_secret(",".join(headers.getall(TOKEN, ())), self._config.token):
            raise Unauthenticated(f"The header {TOKEN} is missing or wrong.")
        request, user = _header(ctx, REQUEST) if needs_request_id else "", _header(ctx, USER)
        role = ",".join(headers.getall(ROLE, ["user"]))
        if role not in ROLES:
            raise Malformed(f"The header {ROLE} must be one of {', '.join(ROLES)}.")
        return Sender(request, user, role)

    async def _call(self, ctx: RequestContext, sender: Sender, body: bytes) -> dict[str, Any]:
        fields = read_fields(body)
        if len(self._config.methods) == 1 and fields.get("method", "") == "":
            (fields["method"],) = self._config.methods
        method, payload = _member(fields, "method", str), _member(fields, "payload", dict)
        task_id, trace_id, code = "", str(uuid.uuid4()), bodies.PENDING
        try:
            task_id = (await self._tasks.submit(sender, method, payload)).id
        except Exception as error:
            code = _code(error)
            if isinstance(error, Unavailable) and ctx.service.closing:
                code = code._replace(number=bodies.NOT_ACCEPTING)
        log.info("Trace %s: %s", trace_id, f"task {task_id}" if task_id else f"refused with code {code.number}")
        ids = {"requestId": sender.request, "traceId": trace_id}
        return ids | bodies.task_body(self._config, code, {"taskId": task_id})

    async def _result(self, ctx: RequestContext, sender: Sender, body: bytes) -> dict[str, Any]:
        task_id, job = _member(read_fields(body), "taskId", str), None
        try:
            job = await self._tasks.find(sender, task_id)
            return await self._tasks.report(job)
        except Exception as error:
            return bodies.result_body(self._config, job, _code(error))

    async def _stats(self, ctx: RequestContext, sender: Sender, body: bytes) -> dict[str, Any]:
        try:
            code, (succeeded, failed) = bodies.SUCCESS, await self._tasks.counts(sender.user)
        except Exception as error:
            code, succeeded, failed = _code(error), 0, 0
        return bodies.envelope(self._config, code, {"numRequestSuccess": succeeded, "numRequestFailed": failed})
