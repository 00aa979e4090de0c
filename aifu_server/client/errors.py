"""Defines every error that the SDK raises.

Error
├── Invalid
├── Denied
├── NotFound
├── Conflict
├── ModuleFailed
│   └── Rejected
├── Unavailable
│   └── Busy
├── Untrusted
└── Timeout
"""

from collections.abc import Mapping
from typing import Any


class Error(Exception):
    """Is the base of all the SDK's errors. Its message names the cause and what to do about it."""

    def __init__(self, message: str, problem: Mapping[str, Any] | None = None) -> None:
        super().__init__(message)
        self.problem: dict[str, Any] = {**(problem or {}), "detail": message}
        """Holds all that the server said, such as the `causes` of a refused upload."""
        self.status: int | None = self.problem.get("status")
        self.module: str | None = self.problem.get("module")
        self.request_id: str | None = self.problem.get("request_id")
        if traceback := self.problem.get("traceback"):  # only an admin gets one
            self.add_note(f"On the server:\n{traceback}")


class Invalid(Error, ValueError):
    """An input, a description or an argument is wrong (400, 406, 413, 415, 422, or found before sending)."""


class Denied(Error):
    """The credentials are wrong, or lack a scope (401, 403)."""


class NotFound(Error):
    """The workflow, instance, job or message does not exist, or no longer does (404, 410)."""


class Conflict(Error):
    """The action is not possible in the present state (409), or the job was cancelled."""


class ModuleFailed(Error):
    """A module failed or timed out (500, 504). `module` names it."""


class Rejected(ModuleFailed):
    """A module refused its input (422)."""


class Unavailable(Error):
    """The server could not be reached, or could not do the work (502, 503, 504, 507), despite any retries."""


class Busy(Unavailable):
    """The server was at a limit (429) for longer than `retry`."""


class Untrusted(Error):
    """The TLS handshake failed."""


class Timeout(Error, TimeoutError):
    """The call took longer than `timeout`."""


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
    """Returns the SDK's error for a failed response's body, or for a stored error record, which has no status."""
    chosen = _BY_KIND.get(str(problem.get("kind"))) or _BY_STATUS.get(problem.get("status", 0), Error)
    return chosen(str(problem["detail"]), problem)
