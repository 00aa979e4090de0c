"""Maps aifu's errors to VESTA's error codes, for requests and for failed jobs."""

import logging
from http.client import responses
from typing import Any

from aifu_server.model import errors
from aifu_server.model.errors import AifuError

NO_ROUTE = 100
UNEXPECTED = 101
DATABASE = 102
WRONG_TYPE = 104
WRONG_VALUE = 105
REVOKED = 109
UNKNOWN_SERVICE = 202
UNKNOWN_UUID = 203
NOT_ACCEPTING = 205
MISSING_PARAMETER = 206
BAD_URL = 207
MALFORMED_ANNOTATIONS = 300
DOWNLOAD_FAILED = 301
UPLOAD_FAILED = 302
UNUSABLE_DOCUMENT = 305
INTERNAL = 306

_OF_EXCEPTIONS = {
    "configparser.Error": 103,
    "builtins.TypeError": WRONG_TYPE,
    "builtins.ValueError": WRONG_VALUE,
    "socket.gaierror": 106,
    "builtins.OSError": 107,
    "builtins.KeyError": 108,
    "builtins.RuntimeError": INTERNAL,
}
_DESCRIPTIONS = {
    400: "Bad request",
    401: "Unauthorized",
    404: "Not found",
    405: "Method not allowed",
    413: "Request entity too large",
    500: "Internal server error",
    503: "Service temporarily unavailable",
}

log = logging.getLogger("aifu.vesta")


class RequestError(Exception):
    """Ends a request with an HTTP status and one of VESTA's codes."""

    def __init__(self, code: int, message: str, status: int = 400, headers: dict[str, str] | None = None) -> None:
        self.status = status
        self.headers = headers or {}
        self.head = {"status": status, "description": _DESCRIPTIONS[status]}
        self.vesta = {"code": code, "message": message}


def missing(method: str, action: str, name: str) -> RequestError:
    return RequestError(
        MISSING_PARAMETER, f"A {method} on the URI '/{action}' requires the following parameter : {name}"
    )


def request_error(error: Exception, closing: bool) -> RequestError:
    match error:
        case RequestError():
            return error
        case errors.TooLarge():
            return RequestError(WRONG_VALUE, error.detail, 413)
        case errors.Malformed() | errors.UnsupportedMedia() | errors.Stalled():
            return RequestError(WRONG_VALUE, error.detail)
        case errors.Unavailable() if not closing:
            return RequestError(DATABASE, error.detail, 500)
        case errors.Busy() | errors.Unavailable():
            return RequestError(NOT_ACCEPTING, error.detail, 503)
    log.error("A request failed inside the server", exc_info=error)
    return RequestError(UNEXPECTED, "The server failed. Its log has the details.", 500)


def failure(error: AifuError) -> dict[str, Any]:
    """Returns the `result` of a job that has failed, or that waits for a retry."""
    status = error.extra.get("status")
    message = f"HTTP Error {status}: {responses.get(status, 'Unknown')}" if status else error.detail
    return {"code": _code_of(error), "message": message}


def _code_of(error: AifuError) -> int:
    extra = error.extra
    if "vesta_code" in (numbers := extra.get("_numbers", {})):
        return int(numbers["vesta_code"])
    if "field" in extra:
        return UNUSABLE_DOCUMENT if isinstance(error, errors.Malformed) else DOWNLOAD_FAILED
    if isinstance(error, errors.Refused):
        return WRONG_VALUE
    if "_classes" in extra:  # the most specific first
        return next((_OF_EXCEPTIONS[name] for name in extra["_classes"] if name in _OF_EXCEPTIONS), UNEXPECTED)
    if "module" in extra or isinstance(error, errors.ModuleFailed):
        return INTERNAL
    # Here, `Malformed` and `FetchFailed` can come only from storing the annotations.
    kinds = {errors.Malformed: MALFORMED_ANNOTATIONS, errors.FetchFailed: UPLOAD_FAILED, errors.Unavailable: DATABASE}
    return next((code for kind, code in kinds.items() if isinstance(error, kind)), UNEXPECTED)
