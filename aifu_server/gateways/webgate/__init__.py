"""Serves the API of iFlytek's AthenaServing ("Web API 2.0"): signed calls, over HTTP or a WebSocket."""

import asyncio
import signal
from collections.abc import Mapping

from aiohttp import hdrs, web

from aifu_server.gateways._access import is_local
from aifu_server.gateways._wiring import wrong_setting
from aifu_server.gateways.webgate.calls import Call, Session
from aifu_server.gateways.webgate.codes import Code, Denied, Failure, explain, log
from aifu_server.gateways.webgate.config import KEY, Config, Setup
from aifu_server.gateways.webgate.signing import UNVERIFIABLE, Signer, check_digest, verify
from aifu_server.model.errors import AifuError, Malformed, Stalled, UnsupportedMedia
from aifu_server.model.names import fold
from aifu_server.service.jobs.hooks import Hooks
from aifu_server.service.service import Service
from aifu_server.settings import load_settings
from aifu_server.web.http.bodies import read_body
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import ANY, OPEN, RequestContext, Route


async def mount(service: Service, table: Mapping[str, object]) -> list[Route]:
    gateway = _Gateway(service, Setup(service, table))
    service.jobs.attach("webgate", Hooks())  # so that the jobs that an earlier release stored for calls expire
    service.tasks.loop.add_signal_handler(signal.SIGHUP, gateway.read_again)
    return [Route(ANY, gateway.setup.config.prefix + "/v2/{rest...}", OPEN, gateway.handle, claims=gateway.has_service)]


class _Gateway:
    """Routes calls by the settings that were read last."""

    def __init__(self, service: Service, setup: Setup) -> None:
        self._service = service
        self.setup = setup

    def has_service(self, rest: str) -> bool:
        return f"/v2/{rest}" in self.setup.endpoints

    def read_again(self) -> None:
        try:
            tables = load_settings(self._service.home.settings_file).gateways
            table = next((table for name, table in tables.items() if fold(name) == "webgate"), None)
            if table is None:
                raise wrong_setting(KEY, "It is gone. Restart the server to switch the gateway off.")
            setup = Setup(self._service, table)
            if setup.config.prefix != self.setup.config.prefix:
                raise wrong_setting(f"{KEY}.prefix", "Restart the server to change it.")
        except (AifuError, OSError) as error:
            log.error("[%s] stays as it was. %s", KEY, error)
        else:
            self.setup = setup
            log.info("[%s] was read again. Routes: %s", KEY, ", ".join(setup.endpoints) or "none")

    async def handle(self, ctx: RequestContext) -> web.StreamResponse:
        try:
            return await _serve(ctx, self.setup)
        except Denied as denied:
            response = json_response({"message": denied.message}, denied.status)
            if denied.status == 405:
                response.headers[hdrs.ALLOW] = "GET, POST"
            return response


async def _serve(ctx: RequestContext, setup: Setup) -> web.StreamResponse:
    request, config = ctx.request, setup.config
    anonymous = config.anonymous and is_local(request)
    signer = Signer(None) if anonymous else verify(request, setup.apps, config.clock_skew)
    endpoint = setup.endpoints.get(f"/v2/{ctx.path['rest']}")
    if endpoint and request.method == hdrs.METH_POST:
        return await _post(Call(ctx, config, endpoint, signer.app_id, session=False), signer)
    if signer.digest is not None:  # a wrong one is told before a wrong route
        try:
            async with asyncio.timeout(config.session_timeout):
                await _signed_body(ctx, config, signer)
        except (AifuError, Failure, TimeoutError):
            raise Denied(401, UNVERIFIABLE) from None
    if endpoint is None:
        raise Denied(404, "not found")
    if request.method != hdrs.METH_GET or not web.WebSocketResponse().can_prepare(request):
        raise Denied(405, "method not allowed")
    return await Session(Call(ctx, config, endpoint, signer.app_id, session=True)).serve()


async def _post(call: Call, signer: Signer) -> web.Response:
    try:
        async with asyncio.timeout(call.config.session_timeout):
            await call.add(await _signed_body(call.ctx, call.config, signer))
            return json_response(await call.answer())
    except (Denied, ConnectionError):
        raise
    except Exception as error:
        failure = explain(error, call.sid)
        return json_response(failure.envelope(call.sid), failure.code.status)


async def _signed_body(ctx: RequestContext, config: Config, signer: Signer) -> bytes:
    try:
        body = await read_body(ctx, config.max_input_bytes, "max_input_bytes")
    except (Malformed, UnsupportedMedia) as error:
        raise Failure(Code.NOT_JSON, error.detail) from None
    except Stalled as error:
        raise Failure(Code.LATE, error.detail) from None
    if signer.digest is not None:
        check_digest(signer.digest, body)
    return body
