"""Sends an error in a protocol's own form, with the status and the headers that aifu gives it."""

from aiohttp import hdrs, web

from aifu_server.model.errors import AifuError, Unauthenticated
from aifu_server.web.http.problems import retry_after, status_of
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import RequestContext


def refusal(ctx: RequestContext, error: AifuError, body: object, bearer_parameters: str = "") -> web.Response:
    """Returns `body` as JSON. A 401 challenges with Bearer first, since some clients read no further."""
    response = json_response(body, status_of(error))
    response.headers.update(retry_after(error))
    if isinstance(error, Unauthenticated):
        offered = ctx.auth.challenges(ctx.request, error)
        bearer = [each + bearer_parameters for each in offered if each.startswith("Bearer")]
        for challenge in (*bearer, *(each for each in offered if not each.startswith("Bearer"))):
            response.headers.add(hdrs.WWW_AUTHENTICATE, challenge)
    return response
