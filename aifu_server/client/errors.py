"""Everything that the SDK raises.

Error
├── Invalid           an input, a description or an argument is wrong: 400, 413, 415, 422, or found before sending
├── Denied            wrong credentials or a missing scope: 401, 403
├── NotFound          404, 410
├── Conflict          not possible in the present state: 409, or a cancelled job
├── ModuleFailed      500, 504
│   └── Rejected      the module refused the input: 422
├── Unavailable       no connection, 503 or 507, for longer than `retry`
│   └── Busy          429, for longer than `retry`
├── Untrusted         the TLS handshake failed
└── Timeout           `timeout` has passed
"""

from collections.abc import Mapping
from typing import Any


class Error(Exception):
    """Its message names the cause and the cure."""

    def __init__(self, message: str, problem: Mapping[str, Any] | None = None) -> None:
        super().__init__(message)
        self.problem: dict[str, Any] = {**(problem or {}), "detail": message}
        """All that the server said, such as the `causes` of a refused upload."""
        self.status: int | None = self.problem.get("status")
        self.module: str | None = self.problem.get("module")
        self.request_id: str | None = self.problem.get("request_id")


class Invalid(Error, ValueError): ...


class Denied(Error): ...


class NotFound(Error): ...


class Conflict(Error): ...


class ModuleFailed(Error): ...


class Rejected(ModuleFailed): ...


class Unavailable(Error): ...


class Busy(Unavailable): ...


class Untrusted(Error): ...


class Timeout(Error, TimeoutError): ...


_BY_KIND: dict[str, type[Error]] = {
    "ModuleRejected": Rejected,
    **dict.fromkeys(("ModuleFailed", "ModuleTimedOut", "Interrupted"), ModuleFailed),
    **dict.fromkeys(("Malformed", "TooLarge", "Refused", "Misconfigured"), Invalid),
    "NotFound": NotFound,
}
_BY_STATUS: dict[int, type[Error]] = {
    **dict.fromkeys((400, 406, 413, 415, 422), Invalid),
    **dict.fromkeys((401, 403), Denied),
    **dict.fromkeys((404, 410), NotFound),
    **dict.fromkeys((502, 503, 504, 507), Unavailable),
    409: Conflict,
    429: Busy,
}


def from_problem(problem: Mapping[str, Any]) -> Error:
    """For the body of a failed request, or the record of an engine's error, which has no status."""
    chosen = _BY_KIND.get(str(problem.get("kind"))) or _BY_STATUS.get(problem.get("status", 0), Error)
    return chosen(str(problem["detail"]), problem)
