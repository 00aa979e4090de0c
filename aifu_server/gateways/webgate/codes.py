"""Lists the protocol's error codes, and maps aifu's errors to them."""

import logging
from enum import Enum
from typing import Any

from aifu_server.model.errors import AifuError, Busy, Malformed, ModuleRejected, TooLarge

log = logging.getLogger("aifu.webgate")


class Code(Enum):
    """Gives each error its number, its HTTP status and the words that begin its message."""

    TOO_LARGE = 10222, 413, "input too large"
    NOT_JSON = 10160, 400, "parse request json error"
    BAD_PARAMETER = 10163, 400, "param validate error"
    BAD_APP = 10313, 400, "invalid appid"
    OUT_OF_ORDER = 10165, 400, "invalid handle"
    NOT_BASE64 = 10161, 400, "parse base64 string error"
    BAD_INPUT = 10009, 400, "input invalid data"
    SILENT = 10200, 400, "read data timeout"
    LATE = 10114, 504, "session timeout"
    BUSY = 10010, 429, "service license not enough"
    BAD_RESULT = 10164, 500, "response mapping error"
    WORKFLOW_FAILED = 11503, 500, "server error"
    FAULT = 11502, 500, "server error"

    def __init__(self, number: int, status: int, words: str) -> None:
        self.number = number
        self.status = status
        self.words = words


class Failure(Exception):
    """Ends a call. `detail` goes to the client, so it never quotes what was sent."""

    def __init__(self, code: Code, detail: str) -> None:
        self.code = code
        self.detail = detail

    def envelope(self, sid: str) -> dict[str, Any]:
        return {"code": self.code.number, "message": f"{self.code.words}: {self.detail}", "sid": sid}


class Denied(Exception):
    """Refuses a request before its envelope is looked at."""

    def __init__(self, status: int, message: str) -> None:
        self.status = status
        self.message = message


_REFUSALS = {TooLarge: Code.TOO_LARGE, Malformed: Code.BAD_PARAMETER, Busy: Code.BUSY}
_RUN_FAILURES = {ModuleRejected: Code.BAD_INPUT, Malformed: Code.BAD_PARAMETER, Busy: Code.BUSY}


def explain(error: Exception, sid: str) -> Failure:
    """Returns what the client is told of an error outside the workflow."""
    if isinstance(error, Failure):
        return error
    if isinstance(error, TimeoutError):
        return Failure(Code.LATE, "The call took longer than session_timeout allows.")
    if isinstance(error, AifuError):
        return Failure(_REFUSALS.get(type(error), Code.FAULT), error.detail)
    log.error("Call %s failed inside the server", sid, exc_info=error)
    return Failure(Code.FAULT, "The server's log has the details, under this sid.")


def run_failure(error: AifuError, closing: bool) -> Failure:
    """Returns what the client is told of an error that ended its run."""
    return Failure(_RUN_FAILURES.get(type(error), Code.FAULT if closing else Code.WORKFLOW_FAILED), error.detail)
