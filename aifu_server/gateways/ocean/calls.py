"""Wraps Ocean's endpoints as handlers, which read the request's fields and send errors in Ocean's format."""

import asyncio
import logging
import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from aiohttp import hdrs, web

from aifu_server.gateways.ocean.errors import Denied, Invalid
from aifu_server.gateways.ocean.fields import Fields, Model
from aifu_server.gateways.ocean.files import OpenFile
from aifu_server.gateways.ocean.identity import Claim, check_signature
from aifu_server.gateways.ocean.provider import Provider
from aifu_server.model.codec import BYTES
from aifu_server.model.errors import AifuError, Stalled, Unavailable
from aifu_server.web.http.bodies import read_body
from aifu_server.web.http.problems import status_of
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import Handler, RequestContext

M = TypeVar("M", bound=Model)

SERVICES = "/api/services"

_SLICE = 1 << 18

log = logging.getLogger("aifu.ocean")


@dataclass(frozen=True)
class Call:
    """Holds one request to the gateway, authenticates its caller, and can stream a file in response."""

    ctx: RequestContext
    provider: Provider
    fields: Fields
    body: bytes

    @property
    def token(self) -> str | None:
        """Returns the auth token, or None if there is none or the request also has a signature."""
        return None if self.fields.has("signature") else self.ctx.request.headers.get("AuthToken") or None

    def read_signed(self, model: type[M]) -> M:
        return self.fields.read(model, () if self.token else ("nonce", "signature"))

    async def claim(self, caller: str | None, *signed: str) -> Claim:
        """Authenticates the caller by the auth token, or else by the signature."""
        if token := self.token:
            return await self.provider.tokens.check(token, caller)
        return self.signature(caller, *signed)

    def signature(self, caller: str | None, *signed: str) -> Claim:
        """Verifies a signature over the `signed` fields followed by the nonce. It does not spend the nonce."""
        literal = self.fields.literal
        return check_signature("".join(map(literal, signed)), literal("nonce"), literal("signature"), caller)

    async def send(self, file: OpenFile, name: str, fallback: str) -> web.StreamResponse:
        """Streams a file as an attachment. It reads the next chunk only when the client has taken the last."""
        name = re.sub(r"[^A-Za-z0-9._-]", "", name)[-200:]
        headers = {
            **self.ctx.headers,
            "Content-Type": file.content_type or BYTES,
            "Content-Disposition": f"attachment;filename={name if name.strip('.') else fallback}",
            "Access-Control-Expose-Headers": "Content-Disposition",
            # This untrusted file is served from the console's origin, so no browser may run it.
            "X-Content-Type-Options": "nosniff",
            "Content-Security-Policy": "sandbox; default-src 'none'",
            **({"Content-Range": file.content_range} if file.content_range else {}),
        }
        response = web.StreamResponse(status=200 if file.content_range is None else 206, headers=headers)
        response.content_length = file.length
        request, timeout = self.ctx.request, self.ctx.service.settings.limits.stall_seconds
        await response.prepare(request)
        try:
            async for chunk in file.chunks:
                for start in range(0, len(chunk), _SLICE):
                    async with asyncio.timeout(timeout):
                        await response.write(chunk[start : start + _SLICE])
            await response.write_eof()
        except BaseException as error:
            if request.transport is not None:
                request.transport.abort()  # a response has begun, and must not look complete
            if isinstance(error, TimeoutError):
                raise Stalled("The download stood still.") from None
            raise
        return response


Endpoint = Callable[[Call], Awaitable[Any]]
"""An endpoint returns a response, or a JSON value."""


def serving(provider: Provider, endpoint: Endpoint, *, raw: bool = False) -> Handler:
    """Returns the endpoint's handler. Fields come from the query, or else from the JSON body unless `raw` is set."""

    async def handle(ctx: RequestContext) -> web.StreamResponse:
        _allow_any_origin(ctx)
        try:
            body = await read_body(ctx, provider.settings.max_document_bytes, "[gateways.ocean] max_document_bytes")
            query = ctx.request.query
            answer = await endpoint(
                Call(ctx, provider, Fields(query) if query or raw else Fields.from_json(body), body)
            )
        except Invalid as error:
            errors = {name: [fault] for name, fault in error.faults.items()}
            return json_response({"success": False, "message": "Validation error", "errors": errors}, 400)
        except Denied as error:
            return json_response({"error": error.error}, error.status)
        except Unavailable as error:
            log.warning("An Ocean request must wait. %s", error.detail)
            ctx.headers[hdrs.RETRY_AFTER] = "5"
            return json_response({"error": error.detail}, 503)
        except AifuError as error:
            return json_response({"error": error.detail}, status_of(error))
        return answer if isinstance(answer, web.StreamResponse) else json_response(answer)

    return handle


def other_methods(allowed: list[str]) -> Handler:
    """Returns a handler that answers a preflight and refuses other methods, even HEAD, which would spend a nonce."""
    methods = ", ".join(allowed)

    async def handle(ctx: RequestContext) -> web.StreamResponse:
        _allow_any_origin(ctx)
        ctx.headers[hdrs.ALLOW] = methods
        if ctx.request.method != hdrs.METH_OPTIONS:
            return json_response({"error": f"This route takes {methods}."}, 405)
        ctx.headers["Access-Control-Allow-Methods"] = methods
        ctx.headers["Access-Control-Allow-Headers"] = "AuthToken, Content-Type, Range"
        ctx.headers["Access-Control-Max-Age"] = "600"
        return web.Response(status=204)

    return handle


def _allow_any_origin(ctx: RequestContext) -> None:
    """Overrides `[server] cors`. That is safe, since these routes use no credentials that a browser adds itself."""
    ctx.headers.pop("Access-Control-Allow-Credentials", None)
    ctx.headers.pop("Access-Control-Expose-Headers", None)
    ctx.headers["Access-Control-Allow-Origin"] = "*"
