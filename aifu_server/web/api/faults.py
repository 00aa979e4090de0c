"""Spoils the standard's operations on request. Only a throwaway server has these routes."""

import asyncio
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from aiohttp import web
from pydantic import ConfigDict, Field

from aifu_server.model.errors import AifuError, Malformed
from aifu_server.model.names import quote, suggest
from aifu_server.security.caller import ADMIN
from aifu_server.web.http.bodies import Body, read_model
from aifu_server.web.http.problems import STATUSES, problem
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import Handler, RequestContext, Route
from aifu_server.web.mpai.standard import OPERATIONS

_PATH = "/aifu/v1/faults"
_EFFECTS = {"status": "status", "delay": "seconds", "lose_answer": None}
"""Maps each effect to the key that it needs."""


class Fault(Body):
    """Says how the next calls of one operation are spoiled."""

    model_config = ConfigDict(extra="forbid")

    operation: str
    effect: str
    times: int = Field(default=1, ge=1)
    status: int | None = Field(default=None, ge=400, le=599)
    seconds: float | None = Field(default=None, ge=0)


def with_faults(routes: Iterable[Route]) -> list[Route]:
    """Returns the routes with the standard's operations made spoilable, plus the routes that ask for faults."""
    pending: dict[str, deque[Fault]] = {name: deque() for name in OPERATIONS}

    async def add(ctx: RequestContext) -> web.Response:
        fault = await read_model(ctx, Fault)
        for key, word, known in (("operation", fault.operation, OPERATIONS), ("effect", fault.effect, _EFFECTS)):
            if word not in known:
                raise Malformed(f"There is no {key} {quote(word)}. {suggest(word, known)}")
        for key in ("status", "seconds"):
            needed = key == _EFFECTS[fault.effect]
            if needed == (getattr(fault, key) is None):
                raise Malformed(f"The effect {quote(fault.effect)} {'needs' if needed else 'takes no'} `{key}`.")
        pending[fault.operation].append(fault)
        return json_response(fault.model_dump(exclude_none=True))

    async def clear(ctx: RequestContext) -> web.Response:
        for faults in pending.values():
            faults.clear()
        return json_response({})

    # A route's aliases have its handler, and so its faults.
    spoiling = {route.handler: partial(_spoil, pending[name], route.handler) for name, route in OPERATIONS.items()}
    return [
        *(replace(route, handler=spoiling.get(route.handler, route.handler)) for route in routes),
        Route("POST", _PATH, ADMIN, add),
        Route("DELETE", _PATH, ADMIN, clear),
    ]


async def _spoil(faults: deque[Fault], handler: Handler, ctx: RequestContext) -> web.StreamResponse:
    if not faults:
        return await handler(ctx)
    fault = faults[0]
    fault.times -= 1
    if not fault.times:
        faults.popleft()
    if fault.status is not None:
        return _refuse(fault.operation, fault.status)
    if fault.seconds is not None:
        await asyncio.sleep(fault.seconds)
        return await handler(ctx)
    try:
        return await handler(ctx)
    finally:
        if transport := ctx.request.transport:
            transport.close()


def _refuse(operation: str, status: int) -> web.Response:
    detail = f"{operation} is refused on purpose, as {_PATH} was asked to."
    for kind, its_status in STATUSES.items():
        if its_status == status:
            raise kind(detail)  # which brings the headers that belong to the status
    body = problem(AifuError(detail)) | {"status": status, "title": "Refused on purpose"}
    return web.json_response(body, status=status, content_type="application/problem+json")
