"""Turns aifu's errors into HTTP statuses and RFC 9457 bodies."""

from http import HTTPStatus
from math import ceil
from typing import Any

import orjson
from aiohttp import web

from aifu_server.logs import request_id
from aifu_server.model import errors
from aifu_server.model.errors import AifuError
from aifu_server.security.caller import ADMIN, Caller

_FOR_ADMINS = ("exception_message", "traceback")

STATUSES: dict[type[AifuError], int] = {
    errors.Malformed: 400,
    errors.Unauthenticated: 401,
    errors.Forbidden: 403,
    errors.NotFound: 404,
    errors.WrongMethod: 405,
    errors.NotAcceptable: 406,
    errors.Stalled: 408,
    errors.Conflict: 409,
    errors.Gone: 410,
    errors.TooLarge: 413,
    errors.UnsupportedMedia: 415,
    errors.Refused: 422,
    errors.Busy: 429,
    errors.FetchFailed: 502,
    errors.Unavailable: 503,
    errors.ModuleTimedOut: 504,
    errors.DiskFull: 507,
}


def status_of(error: AifuError) -> int:
    return next((STATUSES[kind] for kind in type(error).__mro__ if kind in STATUSES), 500)


def problem(error: AifuError, caller: Caller | None = None) -> dict[str, Any]:
    """Returns the error's body. Give `caller` for an error of the caller's own work, since an admin is told more."""
    status = status_of(error)
    fields = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status}
    if caller is not None and ADMIN in caller.scopes:
        fields |= {name: error.extra[f"_{name}"] for name in _FOR_ADMINS if f"_{name}" in error.extra}
    return error.shown() | fields | {"request_id": error.extra.get("request_id") or request_id.get()}


def problem_response(error: AifuError, caller: Caller | None = None) -> web.Response:
    body = problem(error, caller)
    response = web.Response(status=body["status"], body=orjson.dumps(body), content_type="application/problem+json")
    response.headers.update(retry_after(error))
    return response


def retry_after(error: AifuError) -> dict[str, str]:
    """Returns the header that says when to try again, if waiting can help."""
    if isinstance(error, errors.Busy | errors.Unavailable):
        return {"Retry-After": str(ceil(error.extra.get("retry_after", 1)))}
    return {}
