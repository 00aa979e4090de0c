"""Defines every error that the core raises. Each protocol maps them to its own statuses, in one place.

AifuError
├── Malformed
├── Unauthenticated
├── Forbidden
├── NotFound
├── WrongMethod
├── Conflict
├── Gone
├── TooLarge
├── UnsupportedMedia
├── NotAcceptable
├── Stalled
├── Refused
│   └── ModuleRejected
├── Busy
├── ModuleFailed
│   ├── ModuleTimedOut
│   └── Interrupted
├── Damaged
├── FetchFailed
├── Unavailable
│   └── DiskFull
└── Misconfigured
"""

from typing import Any, ClassVar


class AifuError(Exception):
    """Carries `detail`, which names the cause and the fix and is safe to show, and JSON fields in `extra`."""

    _kinds: ClassVar[dict[str, type["AifuError"]]] = {}

    def __init__(self, detail: str, **extra: Any) -> None:
        # Lone surrogates, from a header or a module's message, would break every encoder downstream.
        self.detail = detail.encode("utf-8", "replace").decode()
        self.extra = extra
        super().__init__(self.detail)

    def __init_subclass__(cls) -> None:
        AifuError._kinds.setdefault(cls.__name__, cls)

    def record(self) -> dict[str, Any]:
        """Returns the error as it is stored. Records name the error's class, so the classes must keep their names."""
        return {"kind": type(self).__name__, "detail": self.detail, **self.extra}

    def shown(self) -> dict[str, Any]:
        """Returns the record as a client may see it, without the fields that begin with `_`."""
        return {name: value for name, value in self.record().items() if not name.startswith("_")}

    @staticmethod
    def from_record(record: dict[str, Any]) -> "AifuError":
        fields = dict(record)
        return AifuError._kinds.get(fields.pop("kind"), AifuError)(**fields)


class Malformed(AifuError):
    """The request or its bytes cannot be read."""


class Unauthenticated(AifuError):
    """The credentials are missing, wrong or no longer valid."""


class Forbidden(AifuError):
    """The caller is known, but is not allowed to do this."""


class NotFound(AifuError):
    """The thing that was named does not exist for this caller."""


class WrongMethod(AifuError):
    """The route does not take this HTTP method."""


class Conflict(AifuError):
    """The action is not possible in the present state."""


class Gone(AifuError):
    """The thing that was asked for existed, but has been dropped."""


class TooLarge(AifuError):
    """The input exceeds a size limit."""


class UnsupportedMedia(AifuError):
    """The body's media type or encoding cannot be read here."""


class NotAcceptable(AifuError):
    """The value cannot be written in any format that the client accepts."""


class Stalled(AifuError):
    """The client stopped sending in the middle of a request."""


class Refused(AifuError):
    """The request was understood, but is defective or against policy. `causes` may list the reasons."""


class ModuleRejected(Refused):
    """A module refused its input by raising `Reject`."""


class Busy(AifuError):
    """A limit is reached for now. `retry_after` may say after how many seconds to try again."""


class ModuleFailed(AifuError):
    """A module raised an exception, crashed or returned a wrong value."""


class ModuleTimedOut(ModuleFailed):
    """A module's call took longer than its timeout."""


class Interrupted(ModuleFailed):
    """The server went down while the work was running."""


class Damaged(AifuError):
    """Something that was stored has changed on the disk."""


class FetchFailed(AifuError):
    """A request from this server to another one failed."""


class Unavailable(AifuError):
    """The server cannot do the work at present."""


class DiskFull(Unavailable):
    """The server cannot store the work, because its disk is full."""


class Misconfigured(AifuError):
    """The settings or the installation are wrong, and only the operator can correct them."""


def no_primary() -> Unavailable:
    """Returns the error for durable work that has not been begun, because no server is the primary."""
    return Unavailable("No server holds the state at this moment. Ask again.", retry_after=1)


def outcome_unknown() -> Unavailable:
    """Returns the error for durable work whose primary went away before it had answered."""
    return Unavailable(
        "The server that held the state has lost it, so this may or may not have taken effect. "
        "Send it again with the same Idempotency-Key.",
        retry_after=1,
        outcome="unknown",
    )
