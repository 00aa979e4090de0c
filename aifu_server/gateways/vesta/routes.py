"""Serves VESTA's routes."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import unquote

from aiohttp import hdrs, web

from aifu_server.gateways._access import is_local, same_secret
from aifu_server.gateways.vesta import codes, pages, parameters
from aifu_server.gateways.vesta.annotators import Annotator
from aifu_server.gateways.vesta.codes import RequestError
from aifu_server.gateways.vesta.settings import GATEWAY, Pages, VestaSettings
from aifu_server.gateways.vesta.tasks import Tasks
from aifu_server.model.codec import JSON
from aifu_server.model.errors import NotFound
from aifu_server.model.names import quote, suggest
from aifu_server.web.http.negotiation import ruled_out
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import RequestContext

_SUBMITS = ("annotate", "process")
_JOB_ACTIONS = ("status", "cancel")
_CANARIE = {"info", "stats", *Pages.model_fields} - {"home"}


class _Target(NamedTuple):
    service: str | None
    action: str
    document: str | None = None

    @property
    def canarie(self) -> bool:
        return self.service is not None and self.action not in (*_SUBMITS, *_JOB_ACTIONS)

    @property
    def methods(self) -> tuple[str, ...]:
        return ("GET", "HEAD") if self.canarie else ("POST",) if self.action in _SUBMITS else ("GET",)


def _target(words: list[str]) -> _Target | None:
    match words:
        case ["", *_]:
            return None
        case ["info" | "status" | "cancel" as action]:
            return _Target(None, action)
        case [service, ""]:
            return _Target(service, "home")
        case [service, action] if action in (*_SUBMITS, *_JOB_ACTIONS):
            return _Target(service, action)
        case [service, action, document] if action in _SUBMITS and document:
            return _Target(service, action, document)
        case [service, action] | [service, "service", action] if action in _CANARIE:
            return _Target(service, action)
    return None


def _wants_html(ctx: RequestContext, by_default: bool) -> bool:
    accept = ",".join(ctx.request.headers.getall(hdrs.ACCEPT, ())).lower()
    named = {each.partition(";")[0].strip() for each in accept.split(",")} - ruled_out(accept)
    return JSON not in named and (by_default or "text/html" in named)


class Routes:
    """Dispatches every request under the prefix itself, since even a 404 must have VESTA's error body."""

    def __init__(self, config: VestaSettings, annotators: Mapping[str, Annotator], tasks: Tasks) -> None:
        self._config = config
        self._annotators = annotators
        self._tasks = tasks

    async def answer(self, ctx: RequestContext) -> web.Response:
        # Split before it is decoded, so that an escaped slash stays inside its id.
        words = ctx.request.raw_path.partition("?")[0].split("/")[self._config.prefix.count("/") + 1 :]
        target = _target([unquote(word) for word in words])
        try:
            return await self._dispatch(ctx, target)
        except Exception as error:
            fault = codes.request_error(error, ctx.service.closing)
        if _wants_html(ctx, by_default=bool(target and target.canarie)):
            response = pages.listing("Error", fault.head | fault.vesta, fault.status)
        else:
            response = json_response(fault.head | {"vesta": fault.vesta}, fault.status)
        response.headers.update(fault.headers)
        return response

    async def _dispatch(self, ctx: RequestContext, target: _Target | None) -> web.Response:
        if target is None:
            raise RequestError(codes.NO_ROUTE, "", 404)
        if ctx.request.method not in target.methods:
            raise RequestError(codes.NO_ROUTE, "", 405, {hdrs.ALLOW: ", ".join(target.methods)})
        if target.service is not None and target.service not in self._annotators:
            hint = suggest(target.service, self._annotators)
            raise RequestError(codes.UNKNOWN_SERVICE, f"There is no service {quote(target.service)}. {hint}")
        if target.action in _JOB_ACTIONS:
            return json_response(await self._status_or_cancel(ctx, target))
        if target.service is None:
            url = ctx.auth.base_url(ctx.request) + self._config.prefix
            services = {name: pages.entry(each, url) for name, each in self._annotators.items()}
            return json_response({"version": pages.API_VERSION, "services": services})
        annotator = self._annotators[target.service]
        if target.canarie:
            return await self._describe(ctx, annotator, target.action)
        owner = self._owner(ctx)
        given = await parameters.submitted(ctx, self._config.max_body_bytes, takes_json=target.action == "process")
        return json_response({"uuid": (await annotator.submit(owner, target.action, target.document, given)).id})

    def _owner(self, ctx: RequestContext) -> str:
        if self._config.anonymous:
            names, hint = ["anonymous"] if is_local(ctx.request) else [], "Only this machine is let in, directly."
        else:
            sent = ",".join(ctx.request.headers.getall(hdrs.AUTHORIZATION, ()))
            spellings = (sent, re.sub("^bearer +", "", sent, flags=re.IGNORECASE))
            names = [
                name for name, token in self._config.tokens.items() for each in spellings if same_secret(each, token)
            ]
            hint = "The token in the Authorization header is missing or wrong."
        if not names:
            raise RequestError(codes.UNEXPECTED, hint, 401, {hdrs.WWW_AUTHENTICATE: "Bearer"})
        return f"{GATEWAY}:{names[0]}"

    async def _status_or_cancel(self, ctx: RequestContext, target: _Target) -> dict[str, Any]:
        owner = None if self._config.public_status else self._owner(ctx)
        job_id, jobs = parameters.query(ctx).get("uuid"), ctx.service.jobs
        if job_id is None:
            raise codes.missing(ctx.request.method, target.action, "uuid")
        with suppress(NotFound):
            job = await jobs.get(str(job_id), owner)
            if job.gateway == GATEWAY and target.service in (None, job.meta["service"]):
                return await self._tasks.status(await jobs.cancel(job) if target.action == "cancel" else job)
        raise RequestError(codes.UNKNOWN_UUID, f"There is no job {quote(job_id)}.")

    async def _describe(self, ctx: RequestContext, annotator: Annotator, action: str) -> web.Response:
        workers = ctx.service.jobs.workers(annotator.workflow)
        if action == "info":
            fields = pages.info(annotator) | {"activeWorkers": workers}
        elif action != "stats":
            return pages.page(annotator, action)
        elif workers:
            fields = await self._tasks.stats(annotator.name)
        else:
            raise RequestError(codes.NOT_ACCEPTING, "This service cannot run jobs at present.", 503)
        if _wants_html(ctx, by_default=True):
            return pages.listing(f"{annotator.name}: {action}", fields)
        return json_response(fields)
